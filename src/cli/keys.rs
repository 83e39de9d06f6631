//! `doorward keys`

use super::{Outcome, print};
use crate::config::Id;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an API key, and print it with its config entry
    New {
        /// The caller will be api_key:NAME
        name: Id,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(Command::New { name: Id(name), json }: &Command) -> Outcome {
    let (key, sha256) = crate::authn::new_api_key();
    let key = key.expose();
    if *json {
        return print(serde_json::json!({ "name": name, "key": key, "sha256": sha256 }));
    }
    print(format_args!(
        "The key, which is shown only now:\n\n  {key}\n\nIts entry for the config:\n\n\
         api_keys:\n  - {{ name: \"{name}\", sha256: \"{sha256}\" }}"
    ))
}
