//! Loads a config from its file and variables.

use std::path::{Path, PathBuf};

use super::checker::Checker;
use super::file::ConfigFile;
use super::probe_target::ProbeTarget;
use super::problem::Problem;
use super::report::Report;
use super::settings::Config;
use super::vars::Vars;
use super::yaml::{Document, Written, as_written};
use super::{text, warnings};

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
        let mut vars = self.vars()?;
        adjust(&mut vars);
        Config::parse(&self.text()?, &self.config, &vars)
    }

    /// For `diff`. The file is read once, since it may be a pipe.
    pub fn load_to_compare(&self) -> Result<(Config, Written), Report> {
        let (text, mut vars) = (self.text()?, self.vars()?);
        vars.no_secrets = true;
        let config = Config::parse(&text, &self.config, &vars)?;
        let ids: Vec<_> = config.providers.iter().map(|provider| provider.id.as_str()).collect();
        let written = as_written(&text, &ids).map_err(|problem| {
            Report::errors(&self.config.display().to_string(), &text, vec![problem])
        })?;
        Ok((config, written))
    }

    /// Also returns every file that the outcome depends on.
    pub fn load_noting_files(&self) -> (Result<Config, Report>, Vec<PathBuf>) {
        let mut files: Vec<_> = self.env_file.iter().chain([&self.config]).cloned().collect();
        let loaded = self
            .vars()
            .and_then(|vars| Config::read(&self.text()?, &self.config, &vars, &mut files));
        (loaded, files)
    }

    /// Where the gateway's own endpoints are, as far as the file can be read. A mistake in it must
    /// not make a gateway that runs on its last good config look dead.
    pub fn probe_target(&self) -> ProbeTarget {
        let vars = self.vars().unwrap_or_default();
        let read = || Document::parse(&self.text().ok()?, &vars).ok()?.read();
        read().unwrap_or_default()
    }

    fn vars(&self) -> Result<Vars, Report> {
        let file = self.env_file.as_deref();
        Vars::load(file).map_err(|cause| unreadable(file.unwrap_or(Path::new("")), cause))
    }

    fn text(&self) -> Result<String, Report> {
        if !self.config.exists() {
            return Err(unreadable(&self.config, "cannot be read, as there is no such file; write one with `doorward init`, or name yours with -c".into()));
        }
        text::read(&self.config).map_err(|cause| unreadable(&self.config, cause))
    }
}

fn unreadable(file: &Path, cause: String) -> Report {
    Report::errors(&file.display().to_string(), "", vec![Problem::in_file(cause)])
}

impl Config {
    /// `path` names the file in messages, and other files are looked for beside it.
    pub fn parse(text: &str, path: &Path, vars: &Vars) -> Result<Self, Report> {
        Self::read(text, path, vars, &mut Vec::new())
    }

    fn read(
        text: &str,
        path: &Path,
        vars: &Vars,
        files: &mut Vec<PathBuf>,
    ) -> Result<Self, Report> {
        let report = |problems| Report::errors(&path.display().to_string(), text, problems);
        let mut document = Document::parse(text, vars).map_err(|problem| report(vec![problem]))?;
        let Some(file) = document.read::<ConfigFile>() else {
            return Err(report(document.problems));
        };
        let mut checker = Checker::new(document, path.parent().unwrap_or(Path::new("")));
        let config = file.check(&mut checker);
        if !checker.has_errors() {
            warnings::find(&config, &mut checker);
        }
        files.append(&mut checker.files);
        let (errors, warnings) = checker.finish();
        if !errors.is_empty() {
            return Err(report(errors));
        }
        Ok(Self {
            text: (!config.tests.is_empty()).then(|| (path.display().to_string(), text.into())),
            warnings: Report::warnings(&path.display().to_string(), text, warnings),
            ..config
        })
    }
}
