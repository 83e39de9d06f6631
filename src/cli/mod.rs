//! The command line. Exit codes: 0 for success, 1 for a failure, 2 for bad usage.

mod check;
mod demo;

mod diff;
mod explain;
mod healthcheck;
mod import;
mod init;
mod keys;
mod listing;
mod local_users;
mod login;
mod online;
mod recipe;
mod run;
mod secret;
mod sessions;
mod tokens;
mod user_import;
mod user_list;
mod users;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::administration::ChangeError;
use crate::config::{self, ConfigSource, Report};
use crate::humanize::counted;
use crate::store::{Access, StoreError};

/// Sign-in and per-route rules in front of any web app.
#[derive(Parser)]
#[command(name = "doorward", version)]
struct Cli {
    #[command(flatten)]
    source: ConfigSource,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Run,
    /// Check the config, and run its tests
    Check(check::Options),
    /// Show how the rules decide a request
    Explain(Box<explain::Options>),
    /// Show who gains and who loses access between two configs
    Diff(diff::Options),
    /// Write a first config and a session secret
    Init(init::Options),
    /// Print the config that matches another gateway's
    #[command(subcommand)]
    Import(import::Command),
    /// Print the forward-auth config for nginx, Traefik, Caddy or Envoy
    Recipe(recipe::Options),
    /// Print the config's JSON Schema, for editors
    Schema {
        /// Print the config reference instead
        #[arg(long)]
        markdown: bool,
    },
    /// Try Doorward with a built-in provider and a sample app
    Demo(demo::Options),
    /// Print a new session secret
    Secret,
    /// Make or list API keys
    #[command(subcommand)]
    Keys(keys::Command),
    /// Manage local users, and block or add groups to the users of any provider
    #[command(subcommand)]
    Users(users::Command),
    /// List or end sessions
    #[command(subcommand)]
    Sessions(sessions::Command),
    /// List or revoke people's tokens, terminals and MCP clients
    #[command(subcommand)]
    Tokens(tokens::Command),
    /// Sign in to a site from this terminal
    Login(login::Options),
    /// Print an access token for a site that you are signed in to
    Token(login::Options),
    /// Sign this terminal out of a site
    Logout(login::Options),
    /// Exit with 0 if the gateway on this machine answers
    Healthcheck(healthcheck::Options),
    /// Print a completion script for a shell
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

/// Why a command failed, ready to print.
struct Failed(String);

type CommandResult = Result<(), Failed>;

pub fn main() -> ExitCode {
    let Cli { source, command } = Cli::parse();
    // For the libraries that set up TLS by themselves.
    let _ = (*crate::tls::provider()).clone().install_default();
    let outcome = match command {
        Command::Run => run::run(&source),
        Command::Check(options) => check::run(&source, &options),
        Command::Explain(options) => explain::run(&source, *options),
        Command::Diff(options) => diff::run(&source, &options),
        Command::Init(options) => init::run(&source, options),
        Command::Import(command) => import::run(&command),
        Command::Recipe(options) => recipe::run(&source, &options),
        Command::Schema { markdown: true } => print(config::reference()),
        Command::Schema { markdown: false } => print(format_args!("{:#}", config::schema())),
        Command::Completions { shell } => completions(shell),
        Command::Demo(options) => demo::run(&options),
        Command::Sessions(command) => sessions::run(&source, &command),
        Command::Users(command) => users::run(&source, &command),
        Command::Keys(command) => keys::run(&source, &command),
        Command::Tokens(command) => tokens::run(&source, &command),
        Command::Login(options) => login::login(&options),
        Command::Token(options) => login::token(&options),
        Command::Logout(options) => login::logout(&options),
        Command::Secret => secret::run(),
        Command::Healthcheck(options) => healthcheck::run(&source, &options),
    };
    crate::telemetry::flush();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failed(message)) => {
            let _ = writeln!(std::io::stderr(), "{message}");
            ExitCode::FAILURE
        }
    }
}

fn completions(shell: clap_complete::Shell) -> CommandResult {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "doorward", &mut script);
    print(String::from_utf8_lossy(&script).trim_end())
}

/// Exits with 2, as for any mistake that the parser finds.
fn bad_usage(message: impl Display) -> ! {
    clap::Error::raw(clap::error::ErrorKind::InvalidValue, format!("{message}\n")).exit()
}

fn failed(cause: impl Display) -> Failed {
    Failed(format!("error: {cause}"))
}

impl From<Report> for Failed {
    fn from(report: Report) -> Self {
        Self(report.to_string())
    }
}

impl From<StoreError> for Failed {
    fn from(error: StoreError) -> Self {
        failed(error)
    }
}

impl From<ChangeError> for Failed {
    fn from(error: ChangeError) -> Self {
        failed(error)
    }
}

impl From<std::io::Error> for Failed {
    fn from(error: std::io::Error) -> Self {
        failed(error)
    }
}

/// Prints a result. A reader that has seen enough, as `head` does, is no failure.
fn print(text: impl Display) -> CommandResult {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// A command that only looks creates and migrates nothing.
fn access_for(only_looks: bool) -> Access {
    if only_looks { Access::ReadOnly } else { Access::ReadWrite }
}

fn block_on<T>(work: impl Future<Output = Result<T, Failed>>) -> Result<T, Failed> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}
