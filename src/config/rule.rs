//! A rule: the `allow` and `on_deny` of a route, a requirement, a tool, the console or tokens.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::condition::{Condition, ConditionFile, NamesInScope};
use super::values::WebUrl;
use super::yaml::{At, Parsed, ShortOr};

/// Who gets in, and what happens to the others.
#[derive(Debug)]
pub struct Rule {
    pub name: String,
    pub allow: Allow,
    /// Where a refused page navigation is sent.
    pub on_deny: Option<String>,
}

#[derive(Debug)]
pub enum Allow {
    Anyone,
    Authenticated,
    Nobody,
    If(Condition),
}

pub type AllowFile = At<ShortOr<AllowWord, ConditionFile>>;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum AllowWord {
    Anyone,
    Authenticated,
    Nobody,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OnDenyFile {
    /// A local path or a URL to send the visitor to.
    redirect: Parsed<Location>,
}

impl Allow {
    pub fn condition(&self) -> Option<&Condition> {
        match self {
            Self::If(condition) => Some(condition),
            _ => None,
        }
    }
}

impl Rule {
    /// The name, if the config gives one. The default ones would tell a visitor nothing.
    pub fn own_name(&self) -> Option<&str> {
        Some(self.name.as_str()).filter(|name| !name.starts_with('/') && *name != "require")
    }
}

pub fn rule(
    name: String,
    allow: AllowFile,
    on_deny: Option<OnDenyFile>,
    scope: NamesInScope<'_>,
    checker: &mut Checker,
) -> Rule {
    let allow = match allow.value {
        ShortOr::Short(AllowWord::Anyone) => Allow::Anyone,
        ShortOr::Short(AllowWord::Authenticated) => Allow::Authenticated,
        ShortOr::Short(AllowWord::Nobody) => Allow::Nobody,
        ShortOr::Long(condition) => Allow::If(condition.check(allow.place, scope, checker)),
    };
    Rule { name, allow, on_deny: on_deny.map(|on_deny| on_deny.redirect.0.0) }
}

impl std::fmt::Display for Allow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Anyone => f.write_str("anyone"),
            Self::Authenticated => f.write_str("authenticated"),
            Self::Nobody => f.write_str("nobody"),
            Self::If(condition) => write!(f, "{{ {condition} }}"),
        }
    }
}

struct Location(String);

impl FromStr for Location {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let local = text.starts_with('/') && !text[1..].starts_with(['/', '\\']);
        let valid =
            text.bytes().all(|b| b.is_ascii_graphic()) && (local || text.parse::<WebUrl>().is_ok());
        valid
            .then(|| Self(text.into()))
            .ok_or("expected a path like /welcome or a full URL, percent-encoded")
    }
}
