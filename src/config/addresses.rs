//! Lists of mail addresses and domains.

use std::fmt;

use schemars::JsonSchema;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::checker::Checker;
use super::yaml::{At, List};
use crate::email::Email;
use crate::request::HostPattern;

#[derive(Default)]
pub struct Addresses {
    pub anyone: bool,
    emails: Vec<Email>,
    domains: Vec<HostPattern>,
}

impl Addresses {
    /// `everyone` is the word that may stand alone for all addresses.
    pub fn check(items: Vec<At<String>>, everyone: Option<&str>, checker: &mut Checker) -> Self {
        let mut all = Self::default();
        for At { place, value } in &items {
            let text = value.trim();
            let domain = text.strip_prefix('@').or(text.strip_prefix("*@")).unwrap_or(text);
            if Some(text) == everyone && items.len() == 1 {
                all.anyone = true;
            } else if let Ok(pattern) = domain.parse()
                && domain.contains('.')
            {
                all.domains.push(pattern);
            } else if let Some(email) = Email::typed(text)
                && !text.contains('*')
            {
                all.emails.push(email);
            } else {
                let word = everyone.map_or(String::new(), |word| format!(", or `{word}` alone"));
                checker.error(
                    *place,
                    format!(
                        "expected an address, or a domain like example.com or *.example.com{word}"
                    ),
                );
            }
        }
        all
    }

    /// The entries that `other` does not cover, in words.
    pub fn beyond(&self, other: &Self) -> impl Iterator<Item = String> + use<> {
        let emails = self
            .emails
            .iter()
            .filter(|email| !other.contains(email))
            .map(|email| email.to_string());
        let is_covered = |domain: &String| {
            other.anyone
                || other
                    .domains
                    .iter()
                    .any(|wide| wide.to_string() == *domain || wide.matches(domain))
        };
        let domains =
            self.domains.iter().map(ToString::to_string).filter(|domain| !is_covered(domain));
        let anyone = (self.anyone && !other.anyone).then(|| "anyone".into());
        anyone.into_iter().chain(emails).chain(domains).collect::<Vec<_>>().into_iter()
    }

    pub fn contains(&self, email: &Email) -> bool {
        self.anyone
            || self.emails.contains(email)
            || self.domains.iter().any(|domain| domain.matches(&email.domain()))
    }
}

/// A list, or the two keys that a condition would use.
pub struct AddressesFile(Shape);

enum Shape {
    One(String),
    Several(Vec<At<String>>),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AddressKeys {
    /// Addresses.
    emails: Option<List<At<String>>>,
    /// Domains: `example.com` alone, or `*.example.com` for its subdomains.
    email_domains: Option<List<At<String>>>,
}

impl At<AddressesFile> {
    pub fn check(self, everyone: Option<&str>, checker: &mut Checker) -> Addresses {
        let items = match self.value.0 {
            Shape::One(value) => vec![At { place: self.place, value }],
            Shape::Several(items) => items,
        };
        if items.is_empty() {
            checker.error(self.place, "this is empty; name an address or a domain");
        }
        Addresses::check(items, everyone, checker)
    }
}

impl<'de> Deserialize<'de> for AddressesFile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyShape).map(Self)
    }
}

struct AnyShape;

impl<'de> Visitor<'de> for AnyShape {
    type Value = Shape;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("addresses and domains")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Shape, E> {
        Ok(Shape::One(text.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Shape, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(items)).map(Shape::Several)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Shape, A::Error> {
        let keys = AddressKeys::deserialize(MapAccessDeserializer::new(map))?;
        Ok(Shape::Several(
            [keys.emails, keys.email_domains]
                .into_iter()
                .flatten()
                .flat_map(|list| list.0)
                .collect(),
        ))
    }
}
