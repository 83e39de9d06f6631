//! How a route's requests are passed on.

use std::str::FromStr;

use http::HeaderValue;

use super::pattern::{Pattern, Segment};
use super::upstream::Upstream;
use super::values::PlainPath;
use crate::request::Host;

#[derive(Debug, Default)]
pub struct Forwarding {
    /// An index into the config's upstreams.
    pub upstream: Option<usize>,
    pub send_host: Option<Host>,
    pub strip_prefix: Option<PlainPath>,
    pub rewrite_redirects: bool,
    pub max_body: Option<u64>,
    /// The protocols that a request may upgrade to, besides WebSocket.
    pub upgrades: Vec<HeaderValue>,
}

impl Forwarding {
    /// The path without `strip_prefix`. Segments are counted rather than compared, as the client
    /// may have percent-encoded the prefix.
    pub fn path_for_app<'p>(&self, path: &'p str) -> &'p str {
        let segments = self.strip_prefix.as_ref().map_or(0, |prefix| prefix.0.matches('/').count());
        path.match_indices('/').nth(segments).map_or("/", |(at, _)| &path[at..])
    }
}

/// The upstreams of all routes.
#[derive(Default)]
pub struct Upstreams {
    pub default: Option<(Upstream, Option<Host>)>,
    pub all: Vec<Upstream>,
}

impl Upstreams {
    /// Routes with equal upstreams share one, and so share its connections.
    pub fn index_of(&mut self, upstream: Upstream) -> usize {
        self.all.iter().position(|known| *known == upstream).unwrap_or_else(|| {
            self.all.push(upstream);
            self.all.len() - 1
        })
    }
}

/// Only what the pattern spells out can be stripped, so that every matching path has it.
pub fn check_prefix(prefix: PlainPath, pattern: &Pattern) -> Result<PlainPath, &'static str> {
    let wanted: Vec<_> =
        prefix.0[1..].split('/').map(|segment| Segment::Literal(segment.into())).collect();
    pattern
        .segments
        .starts_with(&wanted)
        .then_some(prefix)
        .ok_or("this must be the start of the route's path, as /api is of /api/**")
}

/// A protocol as the `Upgrade` header names it (RFC 9110 §7.8).
pub struct UpgradeName(pub HeaderValue);

impl FromStr for UpgradeName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "expected the name of one protocol, like SPDY/3.1";
        let name = text.split('/').next().unwrap_or_default().to_ascii_lowercase();
        if name.is_empty()
            || !text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._+/".contains(&b))
        {
            return Err(FORM);
        }
        if ["h2", "h2c", "http", "tls"].contains(&name.as_str()) || name.starts_with("h2c-") {
            return Err(
                "after this upgrade a client could send the app requests that no rule sees; for HTTP/2, use an h2c:// upstream",
            );
        }
        text.parse().map(Self).map_err(|_| FORM)
    }
}

/// A number of bytes, such as `512KiB` or `10MB`.
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "expected a size like 512KiB, 10MB or 2GiB";
        let (number, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let factor: u64 = match unit.trim().to_ascii_lowercase().as_str() {
            "" | "b" => 1,
            "kb" => 1000,
            "mb" => 1_000_000,
            "gb" => 1_000_000_000,
            "k" | "kib" => 1 << 10,
            "m" | "mib" => 1 << 20,
            "g" | "gib" => 1 << 30,
            _ => return Err(FORM),
        };
        number.parse().ok().and_then(|number| factor.checked_mul(number)).map(Self).ok_or(FORM)
    }
}
