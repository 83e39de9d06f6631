//! `forward_auth`: the kind of reverse proxy that asks Doorward about each request.

use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Front {
    Nginx,
    Traefik,
    Caddy,
    Envoy,
}
