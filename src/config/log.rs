//! `log`.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::telemetry::{Format, Level};

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct LogConfig {
    /// The least severe events to log. Default: `info`.
    pub level: Level,
    /// `auto`, the default, is text on a terminal and JSON elsewhere.
    pub format: Format,
    /// Log one line for each request. Default: `true`.
    pub access: bool,
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { level: Level::Info, format: Format::Auto, access: true }
    }
}
