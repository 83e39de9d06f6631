//! Decides who gets in. Pure: it reads no clock, file or socket.

mod conditions;
mod readings;
#[cfg(test)]
mod tests;
mod tree;

use std::net::IpAddr;
use std::sync::Arc;

use crate::clock::Time;
use crate::config::{Allow, Route, Rule, Rules};
use crate::identity::Identity;
pub use conditions::Caller;
pub use readings::{BadPath, Reading};
use tree::Index;

pub struct Policy {
    rules: Arc<Rules>,
    exact: Index,
    /// For apps that ignore case. `None` when no pattern has a capital, so that `exact` serves.
    folded: Option<Index>,
}

/// What a route is chosen by.
#[derive(Clone, Copy)]
pub struct Target<'t, 'a> {
    pub method: &'t str,
    /// In lower case, without port or final dot.
    pub host: &'t str,
    pub path: &'a str,
    pub client: IpAddr,
}

/// The route that each reading of a path leads to.
pub struct Matches<'p, 'a> {
    rules: &'p Rules,
    literal: Match<'p, 'a>,
    others: Vec<Match<'p, 'a>>,
}

pub struct Match<'p, 'a> {
    pub reading: Reading<'a>,
    pub route: Option<&'p Route>,
}

#[derive(Debug)]
pub enum Decision<'p> {
    Allow(Permit<'p>),
    /// A signed-in caller might be allowed.
    SignIn(&'p Rule),
    /// By this rule, or by the lack of a route.
    Deny(Option<&'p Rule>),
}

/// Proof that the rules admit a request. Only this module can make one, and forwarding takes one.
#[derive(Debug)]
pub struct Permit<'p> {
    route: &'p Route,
}

impl<'p> Permit<'p> {
    pub fn route(&self) -> &'p Route {
        self.route
    }
}

impl Policy {
    pub fn new(rules: Arc<Rules>) -> Self {
        let has_capitals =
            rules.routes.iter().any(|route| tree::has_capitals(&route.pattern.segments));
        let folded = has_capitals.then(|| Index::new(&rules.routes, true));
        Self { exact: Index::new(&rules.routes, false), folded, rules }
    }

    pub fn select<'a>(&self, target: Target<'_, 'a>) -> Result<Matches<'_, 'a>, BadPath> {
        let (literal, others) = readings::of(target.path, self.folded.is_some())?;
        let look_up = |reading: Reading<'a>| {
            let index =
                self.folded.as_ref().filter(|_| reading.ignores_case).unwrap_or(&self.exact);
            Match { route: index.find(&self.rules.routes, &target, &reading), reading }
        };
        Ok(Matches {
            rules: &self.rules,
            literal: look_up(literal),
            others: others.into_iter().map(look_up).collect(),
        })
    }
}

impl<'p, 'a> Matches<'p, 'a> {
    /// The route of the literal reading, which also chooses the upstream.
    pub fn route(&self) -> Option<&'p Route> {
        self.literal.route
    }

    pub fn iter(&self) -> impl Iterator<Item = &Match<'p, 'a>> {
        std::iter::once(&self.literal).chain(&self.others)
    }

    /// Allows only if every reading does. A refusal outranks a request to sign in.
    pub fn decide(&self, caller: Option<Caller<'_>>) -> Decision<'p> {
        let mut decision = self.decide_one(&self.literal, caller);
        for other in &self.others {
            match (&decision, self.decide_one(other, caller)) {
                (Decision::Deny(_), _) => break,
                (_, stricter @ Decision::Deny(_))
                | (Decision::Allow(_), stricter @ Decision::SignIn(_)) => {
                    decision = stricter;
                }
                _ => {}
            }
        }
        decision
    }

    pub fn decide_one(&self, found: &Match<'p, '_>, caller: Option<Caller<'_>>) -> Decision<'p> {
        let Some(route) = found.route else { return Decision::Deny(None) };
        match (&route.rule.allow, caller) {
            (Allow::Anyone, _) => Decision::Allow(Permit { route }),
            (Allow::Nobody, _) => Decision::Deny(Some(&route.rule)),
            (_, None) => Decision::SignIn(&route.rule),
            (_, Some(caller)) => {
                let mut rules = self.rules.require.iter().chain([&route.rule]);
                match rules.find(|rule| !caller.passes(&rule.allow, &found.reading)) {
                    Some(failed) => Decision::Deny(Some(failed)),
                    None => Decision::Allow(Permit { route }),
                }
            }
        }
    }

    /// For a CORS preflight, with these as the matches of the request that it asks about.
    pub fn permit_preflight(&self) -> Option<Permit<'p>> {
        let open = self.iter().all(|found| {
            found.route.is_some_and(|route| route.cors_preflight && route.admits_some())
        });
        self.route().filter(|_| open).map(|route| Permit { route })
    }

    /// The least that another sign-in would have to prove for a refused identity to get in.
    pub fn missing_assurance(&self, identity: &Identity, now: Time) -> Option<Assurance> {
        let assurances = [(true, false), (false, true), (true, true)]
            .map(|(fresh, mfa)| Assurance { fresh, mfa });
        assurances.into_iter().find(|assurance| {
            matches!(
                self.decide(Some(Caller::new(identity, now).having(*assurance, now))),
                Decision::Allow(_)
            )
        })
    }
}

/// What a sign-in can be asked to prove beyond who someone is.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Assurance {
    pub fresh: bool,
    pub mfa: bool,
}
