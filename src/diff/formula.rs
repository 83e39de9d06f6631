//! Rules as statements about a signed-in caller.

use std::time::Duration;

use super::{Budget, TooComplex};
use crate::config::{Allow, Condition, Part, Rule, Rules, Text};
use crate::email::Email;
use crate::request::HostPattern;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Formula {
    Known(bool),
    Is(Fact),
    Not(Box<Formula>),
    All(Vec<Formula>),
    Any(Vec<Formula>),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Fact {
    Provider(String),
    User(String),
    /// In lower case.
    Email(String),
    EmailDomain(HostPattern),
    AnyEmail,
    SignedInWithin(Duration),
    Mfa,
    Group(String),
    Claim(String, String),
    /// A comparison with a part of the path that can be anything. It is taken to be free of every
    /// other fact, so a formula that has no solution with it has none for any path.
    Open(String),
}

/// The path that a rule's `{name}` values come from.
pub struct PathValues<'p> {
    /// Those of the reading, decoded.
    pub segments: Vec<String>,
    /// For the last so many of them, whether it is the only text possible there. Empty if all are.
    pub is_fixed: &'p [bool],
}

impl Formula {
    pub fn negated(self) -> Self {
        match self {
            Self::Known(value) => Self::Known(!value),
            other => Self::Not(other.into()),
        }
    }

    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::combine(false, parts)
    }

    pub fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::combine(true, parts)
    }

    /// "Any of" if `decisive` is true, and "all of" if it is false.
    fn combine(decisive: bool, parts: impl IntoIterator<Item = Self>) -> Self {
        let mut open = Vec::new();
        for part in parts {
            match part {
                Self::Known(value) if value == decisive => return part,
                Self::Known(_) => {}
                _ if open.last() == Some(&part) => {}
                _ => open.push(part),
            }
        }
        match open.len() {
            0 => Self::Known(!decisive),
            1 => open.remove(0),
            _ if decisive => Self::Any(open),
            _ => Self::All(open),
        }
    }

    /// With the facts that `value_of` knows put in.
    pub fn given(&self, value_of: &impl Fn(&Fact) -> Option<bool>) -> Self {
        match self {
            Self::Known(_) => self.clone(),
            Self::Is(fact) => value_of(fact).map_or_else(|| self.clone(), Self::Known),
            Self::Not(inner) => inner.given(value_of).negated(),
            Self::All(parts) => Self::all(parts.iter().map(|part| part.given(value_of))),
            Self::Any(parts) => Self::any(parts.iter().map(|part| part.given(value_of))),
        }
    }

    pub fn facts(&self) -> Vec<&Fact> {
        match self {
            Self::Known(_) => Vec::new(),
            Self::Is(fact) => vec![fact],
            Self::Not(inner) => inner.facts(),
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::facts).collect(),
        }
    }

    /// Whether a caller passes a rule, and with it the requirements.
    pub fn of_rule(
        rules: &Rules,
        rule: &Rule,
        path: &PathValues<'_>,
        budget: &Budget,
    ) -> Result<Self, TooComplex> {
        if matches!(rule.allow, Allow::Anyone) {
            return Ok(Self::Known(true));
        }
        let parts = rules.require.iter().chain([rule]).map(|rule| match &rule.allow {
            Allow::Anyone | Allow::Authenticated => Ok(Self::Known(true)),
            Allow::Nobody => Ok(Self::Known(false)),
            Allow::If(condition) => Self::of(condition, path, budget),
        });
        parts.collect::<Result<Vec<_>, _>>().map(Self::all)
    }

    pub fn of(
        condition: &Condition,
        path: &PathValues<'_>,
        budget: &Budget,
    ) -> Result<Self, TooComplex> {
        budget.spend(4)?;
        let each = |inner: &mut dyn Iterator<Item = &Condition>| {
            inner.map(|inner| Self::of(inner, path, budget)).collect::<Result<Vec<_>, _>>()
        };
        // `implied` is what holds whatever the path puts into the text.
        let any_text = |texts: &[Text],
                        kind: &str,
                        fact: &dyn Fn(String) -> Self,
                        implied: &dyn Fn(&Text) -> Self| {
            budget.spend(texts.len())?;
            Ok(Self::any(texts.iter().map(|text| match path.fill(text) {
                Ok(filled) => fact(filled),
                Err(key) => {
                    Self::all([implied(text), Self::Is(Fact::Open(format!("{kind} {key}")))])
                }
            })))
        };
        let nothing = |_: &Text| Self::Known(true);
        Ok(match condition {
            Condition::Users(users) => {
                let provider = |text: &Text| {
                    Self::Is(Fact::Provider(
                        text.written.split(':').next().unwrap_or_default().into(),
                    ))
                };
                any_text(users, "user", &|user| Self::Is(Fact::User(user)), &provider)?
            }
            Condition::Emails(emails) => {
                let email = |text: String| match Email::parse(&text) {
                    Some(_) => Self::Is(Fact::Email(text.to_ascii_lowercase())),
                    None => Self::Known(false),
                };
                any_text(emails, "email", &email, &|text| Self::Is(domain_of(text)))?
            }
            Condition::Groups(groups) => {
                any_text(groups, "group", &|group| Self::Is(Fact::Group(group)), &nothing)?
            }
            Condition::Claim(name, values) => any_text(
                values,
                &format!("claim {name:?}"),
                &|value| Self::Is(Fact::Claim(name.clone(), value)),
                &nothing,
            )?,
            Condition::EmailDomains(domains) => {
                Self::any(domains.iter().map(|domain| Self::Is(Fact::EmailDomain(domain.clone()))))
            }
            Condition::AnyEmail => Self::Is(Fact::AnyEmail),
            Condition::Providers(ids) => {
                Self::any(ids.iter().map(|id| Self::Is(Fact::Provider(id.clone()))))
            }
            Condition::Mfa(true) => Self::Is(Fact::Mfa),
            Condition::Mfa(false) => Self::Is(Fact::Mfa).negated(),
            Condition::SignedInWithin(span) => Self::Is(Fact::SignedInWithin(*span)),
            Condition::Roles(roles) => {
                Self::any(each(&mut roles.iter().map(|role| &role.condition))?)
            }
            Condition::Any(inner) => Self::any(each(&mut inner.iter())?),
            Condition::All(inner) => Self::all(each(&mut inner.iter())?),
            Condition::Not(inner) => Self::of(inner, path, budget)?.negated(),
        })
    }
}

impl PathValues<'_> {
    pub const NONE: Self = Self { segments: Vec::new(), is_fixed: &[] };

    /// The text, or else a key that is the same only for texts which are the same on every path.
    /// Segments count from the end, since a reading may have the path of `public_url` in front.
    fn fill(&self, text: &Text) -> Result<String, String> {
        let (mut filled, mut is_open) = (String::new(), false);
        for part in &text.parts {
            match part {
                Part::Literal(literal) => filled += literal,
                Part::Segment(index) => {
                    let from_end = self.segments.len().saturating_sub(index + 1);
                    if self.is_fixed.iter().rev().nth(from_end) == Some(&false) {
                        is_open = true;
                        filled += &format!("\0{from_end}\0");
                    } else {
                        filled += self.segments.get(*index).map_or("", String::as_str);
                    }
                }
            }
        }
        if is_open { Err(filled) } else { Ok(filled) }
    }
}

/// What is known of an address that has a part of the path in it.
fn domain_of(text: &Text) -> Fact {
    match text.parts.last() {
        Some(Part::Literal(end)) => end.rsplit_once('@').map_or(Fact::AnyEmail, |(_, domain)| {
            Fact::EmailDomain(HostPattern::Exact(domain.to_ascii_lowercase()))
        }),
        _ => Fact::AnyEmail,
    }
}
