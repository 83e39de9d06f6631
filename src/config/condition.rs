//! Conditions: what `allow`, `roles` and `require` ask of a caller.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use icu_normalizer::ComposingNormalizer;
use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::pattern::Pattern;
use super::values::{Piece, Span, pieces};
use super::yaml::{At, List, Ordered, Parsed, Place, did_you_mean};
use crate::email::Email;
use crate::request::HostPattern;

#[derive(Debug)]
pub enum Condition {
    Users(Vec<Text>),
    Emails(Vec<Text>),
    EmailDomains(Vec<HostPattern>),
    /// `email_domains: "*"`.
    AnyEmail,
    Groups(Vec<Text>),
    Roles(Vec<Arc<Role>>),
    Providers(Vec<String>),
    Claim(String, Vec<Text>),
    Mfa(bool),
    SignedInWithin(Duration),
    Any(Vec<Condition>),
    All(Vec<Condition>),
    Not(Box<Condition>),
}

#[derive(Debug)]
pub struct Role {
    pub name: String,
    pub condition: Condition,
}

/// A value to compare with, which may take parts from the path.
#[derive(Debug)]
pub struct Text {
    pub written: String,
    pub parts: Vec<Part>,
}

#[derive(Debug)]
pub enum Part {
    Literal(String),
    /// The path segment with this index.
    Segment(usize),
}

/// Every key must hold, and a list means any of its values.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a condition, like { groups: [staff] }")]
pub struct ConditionFile {
    /// Users, each as `<provider id>:<subject>`.
    users: Option<List<At<String>>>,
    /// Verified addresses, compared without case.
    emails: Option<List<At<String>>>,
    /// Domains of verified addresses: `example.com` alone, or `*.example.com` for its subdomains. `"*"` alone is any verified address.
    email_domains: Option<List<At<String>>>,
    /// Groups, spelled as the provider spells them.
    groups: Option<List<At<String>>>,
    /// Names from `roles`.
    roles: Option<List<At<String>>>,
    /// Ids from `providers`.
    providers: Option<List<At<String>>>,
    /// Claims and the values they may have. A name is a literal key or a dotted path.
    claims: Option<At<Ordered<String, List<At<String>>>>>,
    /// Whether the sign-in used a second factor.
    mfa: Option<bool>,
    /// How long ago the sign-in may have been.
    signed_in_within: Option<Parsed<Span>>,
    /// Conditions of which one must hold.
    any: Option<List<At<ConditionFile>>>,
    /// Conditions that must all hold.
    all: Option<List<At<ConditionFile>>>,
    /// A condition that must not hold.
    not: Option<Box<At<ConditionFile>>>,
}

/// What a condition can refer to.
#[derive(Clone, Copy)]
pub struct NamesInScope<'a> {
    /// `None` if some provider has a mistake, so that its id is not known.
    pub providers: Option<&'a [String]>,
    pub roles: &'a [Arc<Role>],
    pub all_roles_known: bool,
    pub pattern: Option<&'a Pattern>,
}

impl ConditionFile {
    pub fn check(self, place: Place, scope: NamesInScope<'_>, checker: &mut Checker) -> Condition {
        let mut all = Vec::new();
        if let Some(users) = self.users {
            for user in &users.0 {
                match user.split_once(':') {
                    Some((provider, _)) => scope.check_provider(provider, user.place, checker),
                    None => checker.error(
                        user.place,
                        "a user reads <provider id>:<subject>; for addresses use `emails`",
                    ),
                }
            }
            all.push(Condition::Users(scope.texts(users, checker)));
        }
        if let Some(emails) = self.emails {
            for email in emails.0.iter().filter(|email| !email.contains('{')) {
                if Email::parse(email).is_none() || email.contains('*') {
                    checker.error(
                        email.place,
                        "expected one address; for a whole domain use `email_domains`",
                    );
                }
            }
            all.push(Condition::Emails(scope.texts(emails, checker)));
        }
        all.extend(self.email_domains.map(|List(domains)| {
            match &domains[..] {
                [only] if **only == "*" => Condition::AnyEmail,
                _ => Condition::EmailDomains(
                    domains
                        .iter()
                        .filter_map(|domain| checker.take(domain.place, domain.trim().parse()))
                        .collect(),
                ),
            }
        }));
        all.extend(self.groups.map(|groups| Condition::Groups(scope.texts(groups, checker))));
        if let Some(names) = self.roles {
            all.push(Condition::Roles(
                names.0.iter().filter_map(|name| scope.role(name, checker)).collect(),
            ));
        }
        if let Some(ids) = self.providers {
            ids.0.iter().for_each(|id| scope.check_provider(id, id.place, checker));
            all.push(Condition::Providers(ids.0.into_iter().map(|id| id.value).collect()));
        }
        if let Some(claims) = self.claims {
            if claims.0.is_empty() {
                checker.error(claims.place, "`claims` is empty; name a claim or remove the key");
                all.push(Condition::Any(Vec::new()));
            }
            for (name, values) in claims.value.0 {
                checker.claims_in_use.insert(name.clone());
                all.push(Condition::Claim(name, scope.texts(values, checker)));
            }
        }
        all.extend(self.mfa.map(Condition::Mfa));
        all.extend(self.signed_in_within.map(|span| Condition::SignedInWithin(span.0.0)));
        let mut nested = |file: At<Self>| file.value.check(file.place, scope, checker);
        all.extend(
            self.any.map(|list| Condition::Any(list.0.into_iter().map(&mut nested).collect())),
        );
        all.extend(
            self.all.map(|list| Condition::All(list.0.into_iter().map(&mut nested).collect())),
        );
        all.extend(self.not.map(|inner| Condition::Not(Box::new(nested(*inner)))));
        if all.is_empty() {
            checker.error(
                place,
                "this condition is empty; for every signed-in caller write `allow: authenticated`",
            );
        }
        if all.len() == 1 { all.remove(0) } else { Condition::All(all) }
    }

    /// Whether this names any of `roles`, at any depth.
    fn mentions(&self, roles: &[&str]) -> bool {
        let nested = [&self.any, &self.all].into_iter().flatten().flat_map(|list| &list.0);
        self.roles.iter().flat_map(|list| &list.0).any(|name| roles.contains(&name.as_str()))
            || nested.chain(self.not.as_deref()).any(|inner| inner.mentions(roles))
    }
}

/// Checks each role after those that it builds on. They come back in the order of the file.
pub fn check_roles(
    files: Vec<(String, At<ConditionFile>)>,
    scope: NamesInScope<'_>,
    checker: &mut Checker,
) -> Vec<Arc<Role>> {
    let order: Vec<_> = files.iter().map(|(name, _)| name.clone()).collect();
    let (mut waiting, mut roles) = (files, Vec::new());
    while !waiting.is_empty() {
        let names: Vec<_> = waiting.iter().map(|(name, _)| name.as_str()).collect();
        let ready = waiting.iter().position(|(_, file)| !file.mentions(&names));
        let (name, file) = waiting.remove(ready.unwrap_or(0));
        let condition = if ready.is_some() {
            file.value.check(file.place, NamesInScope { roles: &roles, ..scope }, checker)
        } else {
            checker.error(
                file.place,
                format!("role `{name}` builds on roles that refer to each other in a circle"),
            );
            Condition::Any(Vec::new())
        };
        roles.push(Arc::new(Role { name, condition }));
    }
    roles.sort_by_key(|role| order.iter().position(|name| *name == role.name));
    roles
}

impl NamesInScope<'_> {
    pub fn check_provider(&self, id: &str, place: Place, checker: &mut Checker) {
        if let Some(ids) = self.providers.filter(|ids| !ids.iter().any(|known| known == id)) {
            checker.error(
                place,
                format!(
                    "unknown provider `{id}`; {}",
                    did_you_mean(id, ids.iter().map(|id| &**id))
                ),
            );
        }
    }

    fn role(&self, name: &At<String>, checker: &mut Checker) -> Option<Arc<Role>> {
        let role = self.roles.iter().find(|role| role.name == **name);
        if role.is_none() && self.all_roles_known {
            let hint = did_you_mean(name, self.roles.iter().map(|role| &*role.name));
            checker.error(name.place, format!("unknown role `{}`; {hint}", **name));
        }
        role.cloned()
    }

    fn texts(&self, list: List<At<String>>, checker: &mut Checker) -> Vec<Text> {
        for text in list.0.iter().filter(|text| !ComposingNormalizer::new_nfc().is_normalized(text))
        {
            checker.warn(text.place, "an accent here is a character of its own, so this will not match the usual spelling; type it again");
        }
        let texts = list.0.into_iter().map(|text| (text.place, self.text(text.value)));
        texts.filter_map(|(place, text)| checker.take(place, text)).collect()
    }

    fn text(&self, written: String) -> Result<Text, String> {
        let params = || self.pattern.into_iter().flat_map(Pattern::params);
        let parts = pieces(&written)?.into_iter().map(|piece| match piece {
            Piece::Text(text) => Ok(Part::Literal(text)),
            Piece::Placeholder(name) => match params().find(|param| param.0 == name) {
                Some((_, index)) => Ok(Part::Segment(index)),
                None => Err(format!(
                    "unknown parameter {{{name}}}, which must come from the route's path; {}",
                    did_you_mean(name, params().map(|param| param.0))
                )),
            },
        });
        Ok(Text { parts: parts.collect::<Result<_, _>>()?, written })
    }
}

impl Condition {
    /// False if it can hold by how someone signs in, or by what they lack, whoever they are.
    pub fn names_someone(&self) -> bool {
        match self {
            Self::Mfa(_) | Self::SignedInWithin(_) | Self::Not(_) | Self::AnyEmail => false,
            Self::Any(inner) => inner.iter().all(Self::names_someone),
            Self::All(inner) => inner.iter().any(Self::names_someone),
            Self::Roles(roles) => roles.iter().all(|role| role.condition.names_someone()),
            _ => true,
        }
    }

    /// Whether the result can change for the same identity as time passes.
    pub fn depends_on_time(&self) -> bool {
        match self {
            Self::SignedInWithin(_) => true,
            Self::Roles(roles) => roles.iter().any(|role| role.condition.depends_on_time()),
            Self::Any(inner) | Self::All(inner) => inner.iter().any(Self::depends_on_time),
            Self::Not(inner) => inner.depends_on_time(),
            _ => false,
        }
    }
}

/// As it would be written in the config, without the outer braces.
impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn list(items: impl Iterator<Item = impl ToString>) -> String {
            format!("[{}]", items.map(|item| item.to_string()).collect::<Vec<_>>().join(", "))
        }
        let texts = |texts: &[Text]| list(texts.iter().map(|text| &text.written));
        let nested =
            |inner: &[Self]| list(inner.iter().map(|condition| format!("{{ {condition} }}")));
        match self {
            Self::Users(users) => write!(f, "users: {}", texts(users)),
            Self::Emails(emails) => write!(f, "emails: {}", texts(emails)),
            Self::EmailDomains(domains) => write!(f, "email_domains: {}", list(domains.iter())),
            Self::AnyEmail => f.write_str("email_domains: [*]"),
            Self::Groups(groups) => write!(f, "groups: {}", texts(groups)),
            Self::Roles(roles) => write!(f, "roles: {}", list(roles.iter().map(|role| &role.name))),
            Self::Providers(ids) => write!(f, "providers: {}", list(ids.iter())),
            Self::Claim(name, values) => write!(f, "claims: {{ {name}: {} }}", texts(values)),
            Self::Mfa(wanted) => write!(f, "mfa: {wanted}"),
            Self::SignedInWithin(span) => {
                write!(f, "signed_in_within: {}", humantime::format_duration(*span))
            }
            Self::Any(inner) => write!(f, "any: {}", nested(inner)),
            Self::All(inner) => write!(f, "all: {}", nested(inner)),
            Self::Not(inner) => write!(f, "not: {{ {inner} }}"),
        }
    }
}
