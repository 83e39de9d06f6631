//! `api_keys`: callers that are programs.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::values::Id;
use super::yaml::{At, List, Parsed};
use crate::clock::Time;

/// The provider of every key's identity.
pub const API_KEY_PROVIDER: &str = "api_key";

pub struct ApiKey {
    pub name: String,
    /// In lower-case hex.
    pub sha256: String,
    pub groups: Vec<String>,
    pub expires: Option<Time>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ApiKeyFile {
    /// The caller is `api_key:<name>`. Two keys can share a name while one replaces the other.
    name: Parsed<Id>,
    /// The key's SHA-256, from `doorward keys new`.
    sha256: At<Parsed<Sha256Hex>>,
    /// The caller's groups.
    groups: Option<List<String>>,
    /// When the key stops working: `2027-01-31`, which begins at midnight UTC, or `2027-01-31T12:00:00Z`. Default: never.
    expires: Option<Parsed<Date>>,
}

pub fn check_api_keys(files: Vec<ApiKeyFile>, checker: &mut Checker) -> Vec<ApiKey> {
    let mut keys: Vec<ApiKey> = Vec::new();
    for ApiKeyFile { name, sha256, groups, expires } in files {
        if keys.iter().any(|key| key.sha256 == sha256.0.0) {
            checker.error(
                sha256.place,
                "another key has this hash; make a new one with `doorward keys new`",
            );
        }
        keys.push(ApiKey {
            name: name.0.0,
            expires: expires.map(|date| date.0.0),
            sha256: sha256.value.0.0,
            groups: groups.map_or(Vec::new(), |groups| groups.0),
        });
    }
    keys
}

pub struct Date(Time);

impl FromStr for Date {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let full = if text.len() == "2027-01-31".len() {
            format!("{text}T00:00:00Z")
        } else {
            text.into()
        };
        let since_1970 = humantime::parse_rfc3339(&full)
            .ok()
            .and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
        since_1970
            .map(|span| Self(Time(0) + span))
            .ok_or("expected a date like 2027-01-31, or a time in UTC like 2027-01-31T12:00:00Z")
    }
}

pub struct Sha256Hex(String);

impl FromStr for Sha256Hex {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let valid = text.len() == 64 && text.bytes().all(|b| b.is_ascii_hexdigit());
        valid
            .then(|| Self(text.to_ascii_lowercase()))
            .ok_or("expected the 64 hex digits that `doorward keys new` prints, not the key")
    }
}
