//! `limits`, and a route's `rate_limit`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::forwarding::Size;
use super::values::Span;
use super::yaml::Parsed;

pub struct Limits {
    pub buffer_memory: usize,
    pub idle_connection: Duration,
    pub connections_per_client: Option<usize>,
}

#[derive(Clone, Copy, Debug, Hash)]
pub struct RateLimit {
    pub requests: u32,
    pub period: Duration,
}

impl std::str::FromStr for RateLimit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str =
            "expected a number of requests above zero and a duration, like 60/1m or 10/s";
        let (requests, period) = text.split_once('/').ok_or(FORM)?;
        let Span(period) = format!(
            "{}{}",
            if period.trim().starts_with(char::is_alphabetic) { "1" } else { "" },
            period.trim()
        )
        .parse()
        .map_err(|_| FORM)?;
        let requests = requests.trim().parse().ok().filter(|requests| *requests > 0).ok_or(FORM)?;
        Ok(Self { requests, period })
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LimitsFile {
    /// The memory that all bodies on their way through may take together, beyond a small piece for each. Default: `32MiB`.
    buffer_memory: Option<Parsed<Size>>,
    /// How long a client's connection stays open without a request. Keep it above the idle timeout of a load balancer in front. Default: `75s`.
    idle_connection: Option<Parsed<Span>>,
    /// Connections from one address, or one IPv6 /64, at one time. It does not apply to `trusted_proxies`. Default: no limit.
    connections_per_client: Option<std::num::NonZeroU32>,
}

impl LimitsFile {
    pub fn check(self) -> Limits {
        let buffer_memory = self.buffer_memory.map_or(32 * 1024 * 1024, |size| size.0.0);
        Limits {
            buffer_memory: buffer_memory.try_into().unwrap_or(usize::MAX),
            idle_connection: Span::or_secs(self.idle_connection, 75),
            connections_per_client: self.connections_per_client.map(|count| count.get() as usize),
        }
    }
}
