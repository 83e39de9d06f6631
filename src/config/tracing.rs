//! `tracing`.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::WebUrl;
use super::yaml::Parsed;

/// What is left out comes from the `OTEL_*` variables.
#[derive(Clone, Default, PartialEq)]
pub struct TracingConfig {
    /// The full URL that spans are posted to.
    pub endpoint: Option<String>,
    pub sample: Option<f64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TracingFile {
    /// The collector's OTLP/HTTP address, such as `http://127.0.0.1:4318`. Default: as the `OTEL_*` variables say, else that address.
    otlp: Option<Parsed<WebUrl>>,
    /// The share of new traces to record, from 0 to 1. Default: as `OTEL_TRACES_SAMPLER` says, else all.
    sample: Option<Parsed<Share>>,
}

pub struct Share(f64);

impl FromStr for Share {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse()
            .ok()
            .filter(|share| (0.0..=1.0).contains(share))
            .map(Self)
            .ok_or("expected a number from 0 to 1, like 0.1")
    }
}

impl TracingFile {
    pub fn check(self) -> TracingConfig {
        const PATH: &str = "/v1/traces";
        let endpoint = |Parsed(WebUrl { mut url, .. })| {
            url.set_path(&[url.path().trim_end_matches('/').trim_end_matches(PATH), PATH].concat());
            url.into()
        };
        TracingConfig {
            endpoint: self.otlp.map(endpoint),
            sample: self.sample.map(|share| share.0.0),
        }
    }
}
