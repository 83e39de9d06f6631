//! Prints records as a table for people, or as JSON for programs.

use serde_json::Value;

use super::{CommandResult, print};
use crate::claims::{claim_items, claim_text};

/// JSON has every field, and the table only `columns`.
pub fn show(rows: Vec<Value>, columns: &[&str], json: bool) -> CommandResult {
    if json {
        return print(format_args!("{:#}", Value::from(rows)));
    }
    let heading = columns.iter().map(|name| name.to_uppercase().replace('_', " ")).collect();
    let cells = rows.iter().map(|row| columns.iter().map(|name| cell(&row[name])).collect());
    let lines: Vec<Vec<String>> = std::iter::once(heading).chain(cells).collect();
    let widths: Vec<_> = (0..columns.len())
        .map(|at| lines.iter().map(|line| line[at].chars().count()).max().unwrap_or(0))
        .collect();
    lines.iter().try_for_each(|line| {
        print(
            line.iter()
                .zip(&widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect::<String>()
                .trim_end(),
        )
    })
}

/// Users choose some of this text, which must not steer the operator's terminal.
fn cell(value: &Value) -> String {
    let text = claim_items(value).iter().filter_map(claim_text).collect::<Vec<_>>().join(",");
    if text.is_empty() { "-".into() } else { text.replace(char::is_control, "\u{fffd}") }
}
