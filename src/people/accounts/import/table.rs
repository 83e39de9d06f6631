//! Finds the separator and the row of headings in a CSV file.

use csv::StringRecord;

use super::Mistake;
use super::columns::Column;

/// How far down the headings are looked for.
const MAX_TITLE_ROWS: usize = 10;

pub struct Table {
    pub columns: Vec<Column>,
    /// Each with its number as a spreadsheet shows it. Empty ones are left out.
    pub rows: Vec<(usize, StringRecord)>,
    /// What was ignored.
    pub notes: Vec<String>,
}

impl Table {
    /// `None` if no row has headings. `ignored` are the columns that the operator has named.
    pub fn read(text: &str, ignored: &[String]) -> Option<Result<Self, Mistake>> {
        // Excel may name its separator in a line of its own, which it does not count as a row.
        let text = text
            .strip_prefix("sep=")
            .and_then(|rest| rest.split_once('\n'))
            .map_or(text, |(_, rest)| rest);
        let candidates = b",;\t|".iter().flat_map(|&separator| {
            let first = records(text, separator).take(MAX_TITLE_ROWS + 1).enumerate();
            first.map(move |(index, (_, record))| {
                (score(&record), std::cmp::Reverse(index), separator == b',', separator)
            })
        });
        let ((_, known), std::cmp::Reverse(index), _, separator) = candidates.max()?;
        (known > 0).then(|| Self::below(records(text, separator).collect(), index, ignored))
    }

    fn below(
        mut above: Vec<(usize, StringRecord)>,
        index: usize,
        ignored: &[String],
    ) -> Result<Self, Mistake> {
        let mut rows = above.split_off(index);
        let (row, headings) = rows.remove(0);
        let mut notes = Vec::new();
        for (title_row, cells) in above {
            if cells.iter().any(|cell| crate::email::Email::typed(cell).is_some()) {
                return Err((
                    title_row,
                    format!("this seems to be a user, above the headings in row {row}"),
                ));
            }
            notes.push(format!("row {title_row} is above the headings, and was ignored"));
        }
        let is_entra =
            headings.iter().any(|heading| Column::of(heading, false) == Column::PrincipalName);
        let (mut columns, mut unread) = (Vec::new(), Vec::new());
        for (number, heading) in (1..).zip(&headings) {
            let is_named = |given: &String| {
                *given == number.to_string()
                    || given.to_lowercase() == heading.trim().to_lowercase()
            };
            let column = if ignored.iter().any(is_named) {
                Column::Ignored
            } else {
                Column::of(heading, is_entra)
            };
            match column {
                Column::Doubtful => {
                    return Err((
                        row,
                        format!(
                            "column {number} is unknown, and may mean groups, a password or that a user is disabled; \
                         name it groups, password or disabled, or pass --ignore-column {number}"
                        ),
                    ));
                }
                Column::Ignored => {
                    unread.push(format!("{:.60}", heading.trim().escape_debug().to_string()))
                }
                _ if column.is_read() && columns.contains(&column) => {
                    return Err((row, format!("column {number} repeats an earlier one")));
                }
                _ => {}
            }
            columns.push(column);
        }
        if !unread.is_empty() {
            notes.push(format!("these columns were ignored: {}", unread.join(", ")));
        }
        Ok(Self { columns, rows, notes })
    }
}

/// How much a row looks like headings: whether it names a login, and how many columns it names.
fn score(record: &StringRecord) -> (bool, usize) {
    // The lines of an htpasswd file have a colon, or are comments.
    let is_comment = record.get(0).is_some_and(|first| first.starts_with("# "));
    let plain = record.iter().filter(|cell| !is_comment && !cell.contains([':', '#']));
    let known: Vec<_> =
        plain.map(|cell| Column::of(cell, false)).filter(|column| column.is_read()).collect();
    (known.iter().any(|column| column.is_login()), known.len())
}

fn records(text: &str, separator: u8) -> impl Iterator<Item = (usize, StringRecord)> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let numbered = reader.into_records().scan(0, |row, record| {
        let record = record.unwrap_or_default();
        // The reader passes over empty lines, which a spreadsheet counts.
        let rest =
            record.position().and_then(|at| text.get(at.byte() as usize..)).unwrap_or_default();
        *row += 1 + rest.len() - rest.trim_start_matches('\n').len();
        Some((*row, record))
    });
    numbered.filter(|(_, record)| record.iter().any(|cell| !cell.trim().is_empty()))
}
