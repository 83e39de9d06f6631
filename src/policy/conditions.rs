//! Whether a condition holds for a caller.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Assurance, Reading};
use crate::claims::{UnknownClaims, claim, claim_items, claim_text};
use crate::clock::Time;
use crate::config::{Allow, Condition, Part, Role, Text};
use crate::identity::Identity;

/// An identity at a moment in time.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub identity: &'a Identity,
    pub now: Time,
    signed_in: Option<Time>,
    mfa: bool,
    unknown_claims: Option<&'a UnknownClaims>,
}

impl<'a> Caller<'a> {
    pub fn new(identity: &'a Identity, now: Time) -> Self {
        Self {
            identity,
            now,
            signed_in: identity.signed_in,
            mfa: identity.mfa,
            unknown_claims: None,
        }
    }

    pub fn with_unknown(self, claims: &'a UnknownClaims) -> Self {
        Self { unknown_claims: (!claims.names.is_empty()).then_some(claims), ..self }
    }

    /// `None` if every claim that the config reads is known.
    pub fn unknown_claims(self) -> Option<&'a UnknownClaims> {
        self.unknown_claims
    }

    /// As the caller would be, had a sign-in at that time given this proof.
    pub fn having(self, assurance: Assurance, at: Time) -> Self {
        Self {
            signed_in: if assurance.fresh { Some(at) } else { self.signed_in },
            mfa: self.mfa || assurance.mfa,
            ..self
        }
    }

    /// As a grant of the caller's would be.
    pub fn without_sign_in_time(self) -> Self {
        Self { signed_in: None, ..self }
    }

    pub fn roles<'r>(
        self,
        roles: &'r [Arc<Role>],
    ) -> impl Iterator<Item = &'r str> + Clone + use<'a, 'r> {
        roles
            .iter()
            .filter(move |role| self.meets(&role.condition, &Reading::ROOT) == Some(true))
            .map(|role| role.name.as_str())
    }

    pub fn has_unknown_role(self, roles: &[Arc<Role>]) -> bool {
        roles.iter().any(|role| self.meets(&role.condition, &Reading::ROOT).is_none())
    }

    /// `None` if it depends on an unknown claim.
    pub fn passes(self, allow: &Allow, path: &Reading<'_>) -> Option<bool> {
        match allow {
            Allow::Anyone | Allow::Authenticated => Some(true),
            Allow::Nobody => Some(false),
            Allow::If(condition) => self.meets(condition, path),
        }
    }

    /// `None` if it depends on an unknown claim, which `not` cannot turn into a yes.
    pub fn meets(self, condition: &Condition, path: &Reading<'_>) -> Option<bool> {
        let Self { identity, .. } = self;
        let any = |texts: &[Text], test: &dyn Fn(&str) -> bool| {
            texts.iter().any(|text| test(&fill(text, path)))
        };
        let email = identity.email.as_ref();
        Some(match condition {
            Condition::Claim(name, _)
                if self.unknown_claims.is_some_and(|unknown| unknown.names.contains(name)) =>
            {
                return None;
            }
            Condition::Users(users) => any(users, &|user| identity.is_user(user)),
            Condition::Emails(emails) => email.is_some_and(|own| any(emails, &|e| own.is(e))),
            Condition::EmailDomains(domains) => {
                email.is_some_and(|own| domains.iter().any(|d| d.matches(&own.domain())))
            }
            Condition::AnyEmail => email.is_some(),
            Condition::Groups(groups) => {
                any(groups, &|group| identity.groups.iter().any(|own| own == group))
            }
            Condition::Roles(roles) => {
                combine(true, roles.iter().map(|role| self.meets(&role.condition, path)))?
            }
            Condition::Providers(ids) => ids.contains(&identity.provider),
            Condition::Claim(name, values) => claim(&identity.claims, name).is_some_and(|own| {
                claim_items(&own)
                    .iter()
                    .filter_map(claim_text)
                    .any(|own| any(values, &|value| value == own))
            }),
            Condition::Mfa(wanted) => self.mfa == *wanted,
            Condition::SignedInWithin(span) => {
                self.signed_in.is_some_and(|at| at.is_within(*span, self.now))
            }
            Condition::Any(inner) => {
                combine(true, inner.iter().map(|condition| self.meets(condition, path)))?
            }
            Condition::All(inner) => {
                combine(false, inner.iter().map(|condition| self.meets(condition, path)))?
            }
            Condition::Not(inner) => !self.meets(inner, path)?,
        })
    }
}

/// "Any of" if `decisive` is true, and "all of" if it is false. One decisive result settles it, even
/// beside unknown ones.
fn combine(decisive: bool, results: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut combined = Some(!decisive);
    for result in results {
        match result {
            Some(known) if known == decisive => return result,
            Some(_) => {}
            None => combined = None,
        }
    }
    combined
}

fn fill<'a>(text: &'a Text, path: &'a Reading<'_>) -> Cow<'a, str> {
    let part = |part: &'a Part| match part {
        Part::Literal(text) => Cow::from(text),
        Part::Segment(index) => path.segments().nth(*index).unwrap_or_default(),
    };
    match &text.parts[..] {
        [only] => part(only),
        parts => parts.iter().map(part).collect::<String>().into(),
    }
}
