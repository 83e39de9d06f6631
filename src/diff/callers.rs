//! Finds a caller for whom a formula holds, or proves that there is none. It tries each value of one
//! property of the caller at a time, and remembers the remainders that have no solution.

use std::collections::HashSet;
use std::time::Duration;

use super::formula::{Fact, Formula};
use super::requests::unused;
use super::{Budget, TooComplex};
use crate::config::{API_KEY_PROVIDER, Person};
use crate::email::Email;

/// The search recurses once for each property.
const MAX_PROPERTIES: usize = 5000;

pub struct Solver<'s> {
    /// Those of both configs.
    providers: Vec<String>,
    impossible: HashSet<Formula>,
    budget: &'s Budget,
}

/// A value for one property.
#[derive(Clone)]
enum Choice {
    /// Without a subject, it is a user whom no rule names.
    Who {
        provider: String,
        subject: Option<String>,
    },
    Email(Option<Email>),
    SignedInAgo(Duration),
    Has(Fact, bool),
}

/// The properties that matter to a formula. All others are absent.
pub struct Solution(Vec<Choice>);

impl<'s> Solver<'s> {
    pub fn new(providers: Vec<String>, budget: &'s Budget) -> Self {
        Self { providers, impossible: HashSet::new(), budget }
    }

    pub fn solve(&mut self, formula: &Formula) -> Result<Option<Solution>, TooComplex> {
        // A key has a name and groups, and nothing else.
        let facts = formula.facts().into_iter().filter(|fact| {
            !matches!(fact, Fact::Provider(_) | Fact::User(_) | Fact::Group(_) | Fact::Open(_))
        });
        let is_key = Formula::Is(Fact::Provider(API_KEY_PROVIDER.into()));
        let is_impossible_key =
            Formula::all([is_key, Formula::any(facts.cloned().map(Formula::Is))]);
        let mut choices = Vec::new();
        let is_found = self
            .search(&Formula::all([formula.clone(), is_impossible_key.negated()]), &mut choices)?;
        Ok(is_found.then_some(Solution(choices)))
    }

    fn search(&mut self, formula: &Formula, chosen: &mut Vec<Choice>) -> Result<bool, TooComplex> {
        let facts = formula.facts();
        let Some(first) = facts.first() else { return Ok(*formula == Formula::Known(true)) };
        if self.impossible.contains(formula) {
            return Ok(false);
        }
        if chosen.len() > MAX_PROPERTIES {
            return Err(TooComplex);
        }
        for choice in self.choices_for(first, &facts) {
            self.budget.spend(2 * facts.len())?;
            let rest = formula.given(&|fact| choice.decides(fact));
            chosen.push(choice);
            if self.search(&rest, chosen)? {
                return Ok(true);
            }
            chosen.pop();
        }
        self.impossible.insert(formula.clone());
        Ok(false)
    }

    /// Every value of the property behind `fact` that `facts` tell apart, the least remarkable first.
    fn choices_for(&self, fact: &Fact, facts: &[&Fact]) -> Vec<Choice> {
        let named = facts.iter().copied();
        match fact {
            Fact::Provider(_) | Fact::User(_) => {
                let anybody = self
                    .providers
                    .iter()
                    .map(|provider| Choice::Who { provider: provider.clone(), subject: None });
                let users = named.filter_map(|fact| match fact {
                    Fact::User(user) => user.split_once(':'),
                    _ => None,
                });
                anybody
                    .chain(users.map(|(provider, subject)| Choice::Who {
                        provider: provider.into(),
                        subject: Some(subject.into()),
                    }))
                    .collect()
            }
            Fact::Email(_) | Fact::EmailDomain(_) | Fact::AnyEmail => {
                let addresses =
                    addresses_for(facts).into_iter().map(|address| Email::parse(&address));
                [None]
                    .into_iter()
                    .chain(addresses.filter(Option::is_some))
                    .map(Choice::Email)
                    .collect()
            }
            Fact::SignedInWithin(_) => {
                let just_over = named.filter_map(|fact| match fact {
                    Fact::SignedInWithin(span) => Some(*span + Duration::from_millis(1)),
                    _ => None,
                });
                [Duration::ZERO].into_iter().chain(just_over).map(Choice::SignedInAgo).collect()
            }
            _ => [false, true].map(|has| Choice::Has(fact.clone(), has)).into(),
        }
    }
}

/// One at each domain that is named and at one that is not, and then those that are named.
fn addresses_for(facts: &[&Fact]) -> Vec<String> {
    let (mut domains, mut named) = (Vec::new(), Vec::new());
    for fact in facts {
        match fact {
            Fact::EmailDomain(domain) => domains.push(domain.to_string()),
            Fact::Email(address) => named.push(address.clone()),
            _ => {}
        }
    }
    let is_named = |domain: &str| domains.iter().any(|named| named == domain);
    let elsewhere =
        unused(|top| is_named(&format!("other.{top}")) || is_named(&format!("*.{top}")), "example");
    let examples = domains.iter().map(|domain| match domain.strip_prefix('*') {
        Some(suffix) => unused(|label| is_named(&format!("{label}{suffix}")), "other") + suffix,
        None => domain.clone(),
    });
    let someone_at = |domain| {
        format!(
            "{}@{domain}",
            unused(|name| named.contains(&format!("{name}@{domain}")), "someone")
        )
    };
    [format!("other.{elsewhere}")]
        .into_iter()
        .chain(examples)
        .map(someone_at)
        .chain(named.iter().cloned())
        .collect()
}

impl Choice {
    /// `None` for a fact about another property.
    fn decides(&self, fact: &Fact) -> Option<bool> {
        Some(match (self, fact) {
            (Self::Who { provider, .. }, Fact::Provider(wanted)) => provider == wanted,
            (Self::Who { provider, subject }, Fact::User(user)) => subject
                .as_deref()
                .is_some_and(|subject| user.split_once(':') == Some((provider, subject))),
            (Self::Email(own), Fact::AnyEmail) => own.is_some(),
            (Self::Email(own), Fact::Email(wanted)) => {
                own.as_ref().is_some_and(|own| own.is(wanted))
            }
            (Self::Email(own), Fact::EmailDomain(domain)) => {
                own.as_ref().is_some_and(|own| domain.matches(&own.domain()))
            }
            (Self::SignedInAgo(ago), Fact::SignedInWithin(span)) => ago <= span,
            (Self::Has(own, has), _) if own == fact => *has,
            _ => return None,
        })
    }
}

impl Solution {
    /// What sets this caller apart. A search for other callers rules it out.
    pub fn traits(&self, formula: &Formula) -> Formula {
        let holds = |fact: &&Fact| self.0.iter().any(|choice| choice.decides(fact) == Some(true));
        Formula::all(formula.facts().into_iter().filter(holds).cloned().map(Formula::Is))
    }

    /// The caller as a test would give them, and in words. `formula` is the one that was solved.
    pub fn person(&self, formula: &Formula, default_provider: &str) -> (Person, String) {
        let (facts, mut words) = (formula.facts(), Vec::new());
        let nobody_named = unused(
            |subject| {
                facts.iter().any(|fact| matches!(fact, Fact::User(user) if user.ends_with(subject)))
            },
            "someone",
        );
        let mut person = Person {
            provider: Some(default_provider.into()),
            subject: Some(nobody_named),
            ..Person::default()
        };
        for choice in self.0.iter().cloned() {
            match choice {
                Choice::Who { provider, subject } => {
                    match &subject {
                        Some(subject) => words.push(format!("user {provider}:{subject}")),
                        None if facts.iter().any(|fact| matches!(fact, Fact::Provider(_))) => {
                            words.push(format!("provider {provider}"))
                        }
                        None => {}
                    }
                    person.provider = Some(provider);
                    person.subject = subject.or(person.subject);
                }
                Choice::Email(email) => {
                    words.extend(email.iter().map(|email| format!("address {email}")));
                    person.email = email;
                }
                Choice::SignedInAgo(ago) if !ago.is_zero() => {
                    words.push(format!(
                        "signed in over {} ago",
                        humantime::format_duration(ago - Duration::from_millis(1))
                    ));
                    person.signed_in_ago = ago;
                }
                Choice::Has(Fact::Mfa, true) => {
                    words.push("a second factor".into());
                    person.mfa = true;
                }
                Choice::Has(Fact::Group(group), true) => {
                    words.push(format!("group {group}"));
                    person.groups.push(group);
                }
                Choice::Has(Fact::Claim(name, value), true) => {
                    words.push(format!("claim {name}={value}"));
                    person.claims.push((name, value));
                }
                Choice::Has(..) | Choice::SignedInAgo(_) => {}
            }
        }
        // A test's `sub` and `email` claims follow from the rest unless they are given.
        for name in ["sub", "email"] {
            let is_wanted = |value: &str| facts.contains(&&Fact::Claim(name.into(), value.into()));
            let is_read =
                facts.iter().any(|fact| matches!(fact, Fact::Claim(read, _) if read == name));
            if is_read && person.claims.iter().all(|claim| claim.0 != name) {
                person.claims.push((name.into(), unused(is_wanted, "other")));
            }
        }
        (person, if words.is_empty() { "someone signed in".into() } else { words.join(" and ") })
    }
}
