//! The providers that Doorward runs itself: email links and passwords.

use std::time::Duration;

use super::file::{CharacterClass, ProviderFile};
use crate::config::addresses::Addresses;
use crate::config::checker::Checker;
use crate::config::yaml::Place;
use crate::identity::Email;

pub struct EmailLinkConfig {
    pub allow: Addresses,
    pub deny: Addresses,
    pub lifetime: Duration,
    pub same_browser: bool,
}

#[derive(Clone)]
pub struct PasswordRules {
    pub min_length: usize,
    pub refuse_common: bool,
    pub classes: Vec<CharacterClass>,
    pub passkeys: bool,
}

impl EmailLinkConfig {
    pub(super) fn check(file: ProviderFile, place: Place, checker: &mut Checker) -> Self {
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

impl PasswordRules {
    pub const MAX_LENGTH: usize = 256;

    pub(super) fn check(file: ProviderFile, checker: &mut Checker) -> Self {
        if let Some(length) =
            file.min_length.as_ref().filter(|length| !(8..=128).contains(&length.value))
        {
            checker.error(length.place, "expected a length from 8 to 128");
        }
        Self {
            min_length: file.min_length.map_or(10, |length| length.value.into()),
            passkeys: file.passkeys.is_some_and(|on| on.value),
            refuse_common: file.refuse_common.unwrap_or(true),
            classes: file.require_classes.map_or(Vec::new(), |list| list.0),
        }
    }
}
