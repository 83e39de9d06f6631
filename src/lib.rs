//! Doorward puts sign-in and per-route rules in front of any web app.
//!
//! Its interface is the command line, the YAML file and HTTP. This library exists to be run.

// Proving that a request's future is `Send` follows its types down to the database drivers.
#![recursion_limit = "256"]

mod administration;
mod admission;
mod attempt_limits;
mod authn;
mod background_tasks;
mod buffers;
mod certificates;
mod claims;
mod cli;
mod clock;
mod config;
mod demo;
mod diff;
mod email;
mod endpoints;
mod gateway;
mod grants;
mod humanize;
mod identity;
mod import;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod mail;
mod mcp;
mod pages;
mod people;
mod policy;
mod proxy;
mod request;
mod seal;
mod secret;
mod server;
mod services;
mod session;
mod store;
mod telemetry;
#[cfg(any(test, feature = "internals"))]
mod testing;
mod tls;

/// Runs the `doorward` command with the arguments of this process.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
