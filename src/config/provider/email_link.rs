//! A provider with `type: email_link`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::addresses::{Addresses, AddressesFile};
use crate::config::checker::Checker;
use crate::config::values::Span;
use crate::config::yaml::{At, Parsed, Place};
use crate::email::Email;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct EmailLinkFile {
    /// The addresses and domains that may ask for a link, or `anyone`.
    pub allow: Option<At<AddressesFile>>,
    /// Addresses and domains that may not.
    pub deny: Option<At<AddressesFile>>,
    /// How long a link and its code are good. Default: `30m`.
    pub lifetime: Option<At<Parsed<Span>>>,
    /// Whether a link works only in the browser that asked for it. Default: `true`.
    pub same_browser: Option<bool>,
}

pub struct EmailLinkConfig {
    pub allow: Addresses,
    pub deny: Addresses,
    pub lifetime: Duration,
    pub same_browser: bool,
}

impl EmailLinkConfig {
    pub(super) fn check(file: EmailLinkFile, place: Place, checker: &mut Checker) -> Self {
        if file.allow.is_none() && checker.is_whole(place) {
            checker.error(place, "`allow` is missing here; list the addresses or domains that may ask for a link, or write `allow: anyone`");
        }
        if let Some(span) =
            file.lifetime.as_ref().filter(|span| span.0.0 > Duration::from_secs(86_400))
        {
            checker.error(span.place, "a link can last 24h at most");
        }
        Self {
            allow: file.allow.map(|list| list.check(Some("anyone"), checker)).unwrap_or_default(),
            deny: file.deny.map(|list| list.check(None, checker)).unwrap_or_default(),
            lifetime: file.lifetime.map_or(Duration::from_secs(1800), |span| span.0.0),
            same_browser: file.same_browser.unwrap_or(true),
        }
    }

    /// Mail to `bo+x@` reaches `bo@`, so a tag is no way around `deny`.
    pub fn admits(&self, email: &Email) -> bool {
        self.allow.contains(email)
            && !self.deny.contains(email)
            && !self.deny.contains(&email.without_tag())
    }
}
