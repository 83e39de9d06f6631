//! `doorward check`

use std::sync::Arc;

use super::{CommandResult, ConfigSource, Failed, counted, failed, local_users, online, print};
use crate::admission::AdmissionControl;
use crate::admission::DryRun;
use crate::config::{Config, Test};

#[derive(clap::Args)]
pub struct Options {
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    /// Use stand-ins for unset variables and missing secret files, as in a repository's CI
    #[arg(long, conflicts_with = "online")]
    no_secrets: bool,
    /// Also try the providers, store, mail server and apps, and print the URIs to register
    #[arg(long)]
    online: bool,
}

pub fn run(source: &ConfigSource, options: &Options) -> CommandResult {
    let config = Arc::new(source.load_to_inspect(|vars| vars.no_secrets = options.no_secrets)?);
    let (warnings, tests) = (config.warnings.0.len(), config.tests.len());
    if warnings > 0 {
        print(format_args!("{}\n", config.warnings))?;
    }
    // The database is no part of the file, so this does not count for --strict, and a check without
    // secrets, which runs far from the database, leaves it out.
    if !options.no_secrets && local_users::are_missing(&config, options.online) {
        print(
            "warning: the password provider has no users, so nobody can sign in with it; add one with `doorward users invite you@example.com`\n",
        )?;
    }
    run_tests(&config)?;
    if options.online {
        online::run(&config)?;
    }
    if options.strict && warnings > 0 {
        return Err(failed(format_args!(
            "{}, and --strict allows none",
            counted(warnings, "warning")
        )));
    }
    let passed =
        if tests > 0 { format!(", {} passed", counted(tests, "test")) } else { String::new() };
    print(format_args!("{}: ok{passed}", source.config.display()))
}

fn run_tests(config: &Arc<Config>) -> CommandResult {
    let control = AdmissionControl::new(config.clone());
    let fault_of = |test: &Test| {
        let wrong = match DryRun::of_written(&test.case, config)
            .map(|dry_run| dry_run.outcome(config, &control))
        {
            Ok((decision, _)) if decision == test.expect => return None,
            Ok((decision, why)) => format!("expected {}, but it is {decision} {why}", test.expect),
            Err(message) => message,
        };
        let name = test.name.clone().unwrap_or_else(|| {
            format!("{} {}", test.case.request.method, test.case.request.target)
        });
        Some(format!("test `{name}` failed: {wrong}"))
    };
    let failures: Vec<_> =
        config.tests.iter().filter_map(|test| Some((test, fault_of(test)?))).collect();
    match failures.len() {
        0 => Ok(()),
        count => Err(Failed(format!(
            "{}\n\n{count} of {} failed; `doorward explain` shows each step",
            config.report_on(failures),
            counted(config.tests.len(), "test")
        ))),
    }
}
