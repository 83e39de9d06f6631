//! `limits`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::Span;
use super::yaml::Parsed;

pub struct Limits {
    pub idle_connection: Duration,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LimitsFile {
    /// How long a client's connection stays open without a request. Keep it above the idle timeout of a load balancer in front. Default: `75s`.
    idle_connection: Option<Parsed<Span>>,
}

impl LimitsFile {
    pub fn check(self) -> Limits {
        Limits { idle_connection: Span::or_secs(self.idle_connection, 75) }
    }
}
