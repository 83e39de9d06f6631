//! Where to reach the gateway, read from a file that may have mistakes elsewhere.

use std::net::SocketAddr;

use serde::Deserialize;

use super::file::{LISTEN, PREFIX};
use super::values::{Listen, PlainPath};
use super::yaml::Parsed;

/// All other keys are passed over.
#[derive(Default, Deserialize)]
pub struct ProbeTarget {
    listen: Option<Parsed<Listen>>,
    prefix: Option<Parsed<PlainPath>>,
    tls: Option<serde::de::IgnoredAny>,
}

impl ProbeTarget {
    pub fn address(&self) -> SocketAddr {
        self.listen.as_ref().map_or(LISTEN, |listen| listen.0.0)
    }

    pub fn prefix(&self) -> &str {
        self.prefix.as_ref().map_or(PREFIX, |prefix| &prefix.0.0)
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }
}
