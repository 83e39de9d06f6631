//! `doorward keys`

use serde_json::json;

use super::{CommandResult, ConfigSource, listing, print};
use crate::clock::Time;
use crate::config::{Id, Span};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an API key, and print it with its config entry
    New {
        /// The caller will be api_key:NAME
        name: Id,
        /// How long the key works, such as 90d [default: for ever]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<Span>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the keys in the config, and when they expire
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(source: &ConfigSource, command: &Command) -> CommandResult {
    match command {
        Command::New { name: Id(name), expires_in, json } => new(name, *expires_in, *json),
        Command::List { json } => list(source, *json),
    }
}

fn new(name: &str, expires_in: Option<Span>, json: bool) -> CommandResult {
    let (key, sha256) = crate::authn::new_api_key();
    let (key, expires) =
        (key.expose(), expires_in.map(|span| (Time::system() + span.0).to_string()));
    if json {
        return print(json!({ "name": name, "key": key, "sha256": sha256, "expires": expires }));
    }
    let expires = expires.map_or(String::new(), |time| format!(", expires: \"{time}\""));
    print(format_args!(
        "The key, which is shown only now:\n\n  {key}\n\nIts entry for the config:\n\n\
         api_keys:\n  - {{ name: \"{name}\", sha256: \"{sha256}\"{expires} }}"
    ))
}

fn list(source: &ConfigSource, json: bool) -> CommandResult {
    let config = source.load_to_inspect(|vars| vars.no_secrets = true)?;
    let rows = config.api_keys.iter().map(|key| {
        json!({
            "name": key.name,
            "sha256": key.sha256,
            "groups": key.groups,
            "expires": key.expires.map(|time| time.to_string()),
            "status": if key.expires.is_some_and(|time| time <= Time::system()) { "expired" } else { "active" },
        })
    });
    listing::show(rows.collect(), &["name", "groups", "status", "expires", "sha256"], json)
}
