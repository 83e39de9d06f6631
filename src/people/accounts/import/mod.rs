//! Reads users from an htpasswd file, or from CSV as spreadsheets and directories save it.

mod columns;
mod table;

use super::{Account, passwords, plain_text, username};
use crate::clock::Time;
use crate::email::Email;
use crate::secret::Secret;
use columns::Column;
use table::Table;

pub struct Import {
    pub users: Vec<Imported>,
    /// What was ignored.
    pub notes: Vec<String>,
}

pub struct Imported {
    /// The line of an htpasswd file, or the row as a spreadsheet numbers it.
    pub row: usize,
    pub account: Account,
    /// Still to be judged and hashed.
    pub password: Option<Secret>,
}

/// The row at fault, and why.
pub type Mistake = (usize, String);

/// The users, or every mistake. No message quotes a cell, as a stray one may be a password.
pub fn read_import(
    text: &str,
    ignored_columns: &[String],
    now: Time,
) -> Result<Import, Vec<Mistake>> {
    let mut lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty() && !line.starts_with('#'))
        .peekable();
    let (rows, notes): (Vec<_>, _) = match Table::read(text, ignored_columns) {
        Some(table) => csv(table.map_err(|mistake| vec![mistake])?, now),
        None if lines.peek().is_none_or(|(_, first)| first.contains(':')) => (
            lines.map(|(row, line)| htpasswd(row, line, now).map_err(|why| (row, why))).collect(),
            Vec::new(),
        ),
        None => {
            let headings = "email, username, name, groups, password, password_hash, disabled";
            return Err(vec![(1, format!("no row names the columns, which are: {headings}"))]);
        }
    };
    let mistakes: Vec<_> = rows.iter().filter_map(|row| row.as_ref().err().cloned()).collect();
    if mistakes.is_empty() {
        Ok(Import { users: rows.into_iter().flatten().collect(), notes })
    } else {
        Err(mistakes)
    }
}

fn htpasswd(row: usize, line: &str, now: Time) -> Result<Imported, String> {
    let mut parts = line.split(':');
    let (login, hash) = parts
        .next()
        .zip(parts.next().filter(|hash| !hash.trim().is_empty()))
        .ok_or("expected name:hash")?;
    let column = if login.contains('@') { Column::Email } else { Column::Username };
    user(row, &[(column, login), (Column::PasswordHash, hash)], now)
}

fn csv(
    Table { columns, rows, mut notes }: Table,
    now: Time,
) -> (Vec<Result<Imported, Mistake>>, Vec<String>) {
    let mut users = Vec::new();
    for (row, record) in rows {
        // A row that is too short has empty cells, and one that is too long has cells under no heading.
        let cell = |index| {
            (
                columns.get(index).copied().unwrap_or(Column::Unnamed),
                record.get(index).unwrap_or_default(),
            )
        };
        let cells: Vec<_> = (0..columns.len().max(record.len())).map(cell).collect();
        if columns.contains(&Column::PrincipalName) && cells[0].1.starts_with("Example: ") {
            notes.push(format!("row {row} is the template's example, and was ignored"));
        } else {
            users.push(user(row, &cells, now).map_err(|why| (row, why)));
        }
    }
    (users, notes)
}

fn user(row: usize, cells: &[(Column, &str)], now: Time) -> Result<Imported, String> {
    let (mut account, mut password) = (Account::new(now), None);
    let text_of = |wanted| {
        cells.iter().find(|(column, _)| *column == wanted).map_or("", |(_, cell)| cell.trim())
    };
    for &(column, cell) in cells {
        match column {
            Column::Enabled | Column::Status if cell.trim().is_empty() => {
                return Err("the cell that says whether the user is enabled is empty".into());
            }
            _ if cell.trim().is_empty() => {}
            // Such a cell may be a postal address, but must not have swallowed the next user.
            Column::Ignored
                if !cell
                    .trim()
                    .lines()
                    .skip(1)
                    .any(|line| line.matches([',', ';', '\t', '|']).count() + 1 >= cells.len()) => {
            }
            _ if cell.trim().contains('\n') => {
                return Err("a cell has a line break; is a quote not closed?".into());
            }
            Column::PrincipalName if !text_of(Column::Email).is_empty() => {}
            Column::Email | Column::PrincipalName => {
                account.email = Some(Email::typed(cell).ok_or("the address is not valid")?)
            }
            Column::Username => {
                account.username = Some(
                    username(cell).ok_or("a user name has up to 64 letters, digits and . _ -")?,
                )
            }
            Column::Name | Column::FirstName | Column::LastName | Column::Ignored => {}
            Column::Groups => {
                let groups =
                    cell.split([',', ';']).filter(|group| !group.trim().is_empty()).map(plain_text);
                account.groups =
                    groups.collect::<Option<_>>().ok_or("a group has up to 200 characters")?;
            }
            // Google's export has this in place of each password.
            Column::Password if cell.trim() == "****" => {}
            Column::Password | Column::PasswordHash if passwords::is_importable(cell.trim()) => {
                account.password_hash = Some(Secret::new(cell.trim()))
            }
            Column::Password if !cell.starts_with(['$', '{']) => password = Some(Secret::new(cell)),
            Column::Password | Column::PasswordHash | Column::HashFunction => {
                return Err("only bcrypt hashes (htpasswd -B, cost 15 at most) and Argon2id hashes can be imported".into());
            }
            Column::Disabled | Column::Enabled | Column::Status | Column::NewStatus => {
                account.disabled |= is_disabled(column, cell).ok_or("it is not clear whether the user is disabled; write yes or no, or active or suspended")?;
            }
            Column::Unnamed | Column::Doubtful => {
                return Err(
                    "a cell is under no heading; quote cells that hold the separator".into()
                );
            }
        }
    }
    let joined = [text_of(Column::FirstName), text_of(Column::LastName)].join(" ");
    if let Some(name) =
        [text_of(Column::Name), joined.trim()].into_iter().find(|name| !name.is_empty())
    {
        account.name =
            Some(plain_text(name).ok_or("a name has up to 200 characters, on one line")?);
    }
    if account.email.is_none() && account.username.is_none() {
        return Err("there is neither an email nor a username".into());
    }
    if password.is_some() && account.password_hash.is_some() {
        return Err("give a password or a hash, not both".into());
    }
    Ok(Imported { row, account, password })
}

fn is_disabled(column: Column, cell: &str) -> Option<bool> {
    let yes = match cell.trim().to_lowercase().as_str() {
        "active" | "enabled" => return Some(false),
        "suspended" | "disabled" | "archived" | "inactive" | "blocked" | "locked" => {
            return Some(true);
        }
        "yes" | "y" | "true" | "1" => true,
        "no" | "n" | "false" | "0" => false,
        _ => return None,
    };
    match column {
        Column::Disabled => Some(yes),
        Column::Enabled => Some(!yes),
        _ => None,
    }
}
