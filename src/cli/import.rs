//! `doorward import`

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use super::{CommandResult, Failed, failed, print};
use crate::config::{Config, Vars};
use crate::import::{Settings, convert};

#[derive(clap::Subcommand)]
pub enum Command {
    /// From oauth2-proxy's config file, its flags and OAUTH2_PROXY_* variables
    Oauth2Proxy {
        /// Its TOML config file, or its alpha config in YAML
        file: Option<PathBuf>,
        /// Its command-line flags
        #[arg(last = true)]
        flags: Vec<String>,
    },
}

pub fn run(Command::Oauth2Proxy { file, flags }: &Command) -> CommandResult {
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    let imported = convert(Settings::gather(file.as_deref(), variables, flags).map_err(failed)?)
        .map_err(failed)?;
    print(imported.yaml.trim_end())?;
    // The notes are comments in the config too, but that went to a file and may go unread.
    if !std::io::stdout().is_terminal() {
        write!(std::io::stderr(), "{}", imported.notes)?;
    }
    let checked = Config::parse(&imported.yaml, Path::new("the new config"), &Vars::placeholders());
    checked
        .map(drop)
        .map_err(|report| Failed(format!("\nThe new config needs your hand:\n\n{report}")))
}
