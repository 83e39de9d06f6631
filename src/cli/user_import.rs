//! `doorward users import`

use std::io::Write;
use std::path::PathBuf;

use encoding_rs::Encoding;

use super::{CommandResult, Failed, counted, failed, print};
use crate::clock::Time;
use crate::config::{PasswordRules, text};
use crate::people::accounts::{Import, Imported, passwords, read_import};

#[derive(clap::Args)]
pub struct ImportArgs {
    file: PathBuf,
    /// The file's encoding if it is not Unicode, such as windows-1251 or shift_jis
    #[arg(long, value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// Leave out a CSV column, given by its heading or its number
    #[arg(long, value_name = "COLUMN")]
    ignore_column: Vec<String>,
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    let label = match label.to_ascii_lowercase().as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        _ => label,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("expected a name like windows-1251, gbk or shift_jis")
}

pub async fn run(
    args: &ImportArgs,
    administration: &crate::administration::Administration<'_>,
    rules: &PasswordRules,
) -> CommandResult {
    let file = args.file.display();
    let refuse = |mistakes: Vec<(usize, String)>| {
        let lines = mistakes.iter().map(|(row, why)| format!("error: {file}, row {row}: {why}\n"));
        Failed(lines.collect::<String>() + "No user was imported.")
    };
    let (text, guessed) = text::read_export(&args.file, args.encoding)
        .map_err(|cause| failed(format_args!("{file}: {cause}")))?;
    let Import { users, mut notes } =
        read_import(&text, &args.ignore_column, Time::system()).map_err(refuse)?;
    notes.extend(guessed.map(|encoding| {
        format!("the file was read as {}; check names with accents", encoding.name())
    }));

    let (mut rows, mut accounts, mut mistakes) = (Vec::new(), Vec::new(), Vec::new());
    for Imported { row, mut account, password } in users {
        match password
            .map(|password| passwords::accept(password.expose(), rules, &[&account.login()]))
        {
            None => {}
            Some(Ok(hash)) => account.password_hash = Some(hash),
            Some(Err(complaint)) => {
                mistakes.push((row, format!("the password is refused: {complaint}")))
            }
        }
        rows.push(row);
        accounts.push(account);
    }
    if !mistakes.is_empty() {
        return Err(refuse(mistakes));
    }
    if accounts.is_empty() {
        return Err(failed(format_args!("{file} holds no users")));
    }
    let taken = |at: usize| {
        refuse(vec![(
            rows[at],
            "an existing user or an earlier row has this address or name".into(),
        )])
    };
    administration.accounts()?.add(&accounts).await?.map_err(taken)?;
    let disabled: Vec<_> = accounts.iter().filter(|account| account.disabled).cloned().collect();
    administration.people.end_tied_to(&disabled).await?;
    administration
        .record(
            crate::telemetry::SecurityEvent::USERS_IMPORTED,
            None,
            Some(&counted(accounts.len(), "user")),
        )
        .await;

    for note in notes {
        writeln!(std::io::stderr(), "note: {note}")?;
    }
    let disabled = match accounts.iter().filter(|account| account.disabled).count() {
        0 => String::new(),
        count => format!(", {count} of them disabled"),
    };
    print(format_args!("{} imported{disabled}", counted(accounts.len(), "user")))
}
