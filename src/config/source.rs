//! Where a config comes from.

use std::path::PathBuf;

use super::probe_target::ProbeTarget;
use super::problem::{Problem, Report};
use super::yaml::Document;
use super::{Config, Vars, text};

#[derive(Clone, clap::Args)]
pub struct ConfigSource {
    /// The config file
    #[arg(
        short,
        long,
        global = true,
        value_name = "FILE",
        env = "DOORWARD_CONFIG",
        default_value = "doorward.yaml"
    )]
    pub config: PathBuf,
    /// A .env file with variables for the config; the environment wins over it
    #[arg(long, global = true, value_name = "FILE")]
    pub env_file: Option<PathBuf>,
}

impl ConfigSource {
    pub fn load(&self) -> Result<Config, Report> {
        self.load_noting_files().0
    }

    /// For commands that only read the rules.
    pub fn load_to_inspect(&self, adjust: impl FnOnce(&mut Vars)) -> Result<Config, Report> {
        let mut vars = Vars::load(self.env_file.as_deref())?;
        adjust(&mut vars);
        Config::parse(&self.text()?, &self.config, &vars)
    }

    /// Also returns every file that the outcome depends on.
    pub fn load_noting_files(&self) -> (Result<Config, Report>, Vec<PathBuf>) {
        let mut files: Vec<_> = self.env_file.iter().chain([&self.config]).cloned().collect();
        let loaded = Vars::load(self.env_file.as_deref())
            .and_then(|vars| Config::read(&self.text()?, &self.config, &vars, &mut files));
        (loaded, files)
    }

    /// Where the gateway's own endpoints are, as far as the file can be read. A mistake in it must
    /// not make a gateway that runs on its last good config look dead.
    pub fn probe_target(&self) -> ProbeTarget {
        let vars = Vars::load(self.env_file.as_deref()).unwrap_or_default();
        let read = || Document::parse(&self.text().ok()?, &vars).ok()?.read();
        read().unwrap_or_default()
    }

    fn text(&self) -> Result<String, Report> {
        text::read(&self.config).map_err(|cause| {
            Report::errors(&self.config.display().to_string(), "", vec![Problem::in_file(cause)])
        })
    }
}
