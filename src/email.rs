//! An email address, and the one way in which two of them are compared.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// An address with exactly one `@`, so that everyone agrees on what its domain is.
///
/// It keeps its spelling for headers and pages, through `Display`. Two addresses are equal if they
/// have the same [`Email::key`]. There is no `as_str`, so that nothing compares the spellings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Email(String);

impl Email {
    pub fn parse(text: &str) -> Option<Self> {
        let (local, domain) = text.split_once('@')?;
        let plain = !text.chars().any(|c| c.is_whitespace() || c.is_control());
        let whole = !local.is_empty() && !domain.is_empty() && !domain.contains('@');
        (plain && whole && text.len() <= 254).then(|| Self(text.into()))
    }

    /// An address that someone typed, in lower case, if mail can go to it. Quotes, `%` and `!` are
    /// refused, since they can make a mail server deliver to another domain than the one shown.
    pub fn typed(text: &str) -> Option<Self> {
        let (local, domain) = text.trim().split_once('@')?;
        if domain.contains('%') {
            return None;
        }
        let Ok(url::Host::Domain(domain)) = url::Host::parse(domain) else {
            return None;
        };
        let made_of = |text: &str, signs: &[u8]| {
            text.split('.').all(|part| {
                !part.is_empty()
                    && part.bytes().all(|b| b.is_ascii_alphanumeric() || signs.contains(&b))
            })
        };
        let valid =
            local.len() <= 64 && made_of(local, b"#$&'*+-/=^_`{|}~") && made_of(&domain, b"-");
        if valid { Self::parse(&format!("{}@{domain}", local.to_ascii_lowercase())) } else { None }
    }

    /// The form in which an address is looked up: ASCII letters in lower case, and an international
    /// domain in punycode.
    pub fn key(&self) -> String {
        key_of(&self.0)
    }

    /// Whether `text` spells this address.
    pub fn is(&self, text: &str) -> bool {
        if self.0.is_ascii() && text.is_ascii() {
            self.0.eq_ignore_ascii_case(text)
        } else {
            self.key() == key_of(text)
        }
    }

    /// Whether mail to this address reaches `mailbox`, as `bo+news@` reaches `bo@`.
    pub fn reaches(&self, mailbox: &Self) -> bool {
        self == mailbox || self.without_tag() == *mailbox
    }

    /// `bo@example.com` for `bo+news@example.com`.
    pub fn without_tag(&self) -> Self {
        let local = self.0.split(['+', '@']).next().unwrap_or_default();
        Self(format!("{local}@{}", self.domain()))
    }

    /// In punycode if it is an international name. It may have capitals.
    pub fn domain(&self) -> Cow<'_, str> {
        punycode(self.0.rsplit('@').next().unwrap_or_default())
    }
}

/// Only ASCII letters are folded. Under Unicode's rules, an address with a Kelvin sign would equal
/// someone else's with a k.
fn key_of(address: &str) -> String {
    let (local, domain) = address.split_once('@').unwrap_or((address, ""));
    format!("{local}@{}", punycode(domain)).to_ascii_lowercase()
}

/// A name that only looks like another, as with full-width letters, stays as it is.
fn punycode(domain: &str) -> Cow<'_, str> {
    if domain.is_ascii() {
        return domain.into();
    }
    let encoded = url::quirks::domain_to_ascii(domain);
    let passes_for_ascii = |c: char| !c.is_ascii() && c.to_lowercase().any(|c| c.is_ascii());
    let is_same_name = !domain.contains(passes_for_ascii)
        && url::quirks::domain_to_unicode(&encoded) == domain.to_lowercase();
    if is_same_name { encoded.into() } else { domain.into() }
}

impl PartialEq for Email {
    fn eq(&self, other: &Self) -> bool {
        self.is(&other.0)
    }
}

impl Eq for Email {}

impl fmt::Display for Email {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl FromStr for Email {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or("expected an address like bo@example.com")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_address_are_equal_and_lookalikes_are_not() {
        let email = |text| Email::parse(text).unwrap();
        assert_eq!(email("Bo.Chen@Example.com"), email("bo.chen@example.com"));
        assert_eq!(email("Bo@Bücher.example"), Email::typed("bo@bücher.example").unwrap());
        assert_eq!(email("Bo.Chen@Example.com").to_string(), "Bo.Chen@Example.com");
        for other in ["\u{212a}im@kit.example", "kim@\u{212a}it.example", "kim@ｋit.example"] {
            assert_ne!(email(other), email("kim@kit.example"));
        }
    }
}
