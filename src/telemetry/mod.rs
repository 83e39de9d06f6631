//! The log, with one line per event or request on standard output, the metrics, and traces.

mod access;
mod events;
mod line;
pub mod metrics;
mod security;
mod sink;
mod terminal;
pub mod trace;

use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use schemars::JsonSchema;
use serde::Deserialize;

pub use access::{Access, DecisionLabel};
pub use security::{EventKind, RecordedEvent, SecurityEvent, keep_unsaved, take_unsaved};
pub use sink::flush;
pub use terminal::note_person;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Auto,
    Text,
    Json,
}

static LEVEL: AtomicU8 = AtomicU8::new(Level::Info as u8);
static JSON: AtomicBool = AtomicBool::new(true);

/// Starts the log, or changes its settings. Until this is called, nothing is logged.
pub fn configure(level: Level, format: Format) {
    let json = format == Format::Json || format == Format::Auto && !std::io::stdout().is_terminal();
    terminal::set(format == Format::Auto && !json);
    LEVEL.store(level as u8, Ordering::Relaxed);
    JSON.store(json, Ordering::Relaxed);
    if events::subscribe().is_ok() {
        sink::start();
    }
}
