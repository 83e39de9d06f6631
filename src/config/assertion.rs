//! `assertion`: the signed JWT that tells the app who is calling.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::provider::SigningKey;
use super::values::{SecretSource, Span};
use super::yaml::{List, Parsed};

pub struct AssertionConfig {
    /// Without any, they derive from the session secrets.
    pub keys: Vec<SigningKey>,
    pub lifetime: Duration,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AssertionFile {
    /// P-256 private keys in PEM form. The first signs and all are published. Default: derived from `session.secrets`.
    keys: Option<List<SecretSource>>,
    /// How long an assertion is valid. It is reused for the first half of that. Default: `5m`.
    lifetime: Option<Parsed<Span>>,
}

impl AssertionFile {
    pub fn check(self, checker: &mut Checker) -> AssertionConfig {
        let keys = self.keys.into_iter().flat_map(|list| list.0).filter_map(|source| {
            let place = source.place;
            let key = SigningKey::from_pem(&checker.secret(source)?, None).ok();
            let key = key.filter(|key| key.header.alg == jsonwebtoken::Algorithm::ES256);
            checker.take(place, key.ok_or("expected a P-256 private key in PEM form, as from `openssl ecparam -name prime256v1 -genkey`"))
        });
        AssertionConfig { keys: keys.collect(), lifetime: Span::or_secs(self.lifetime, 300) }
    }
}
