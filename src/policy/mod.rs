//! Decides who gets in. Pure: it reads no clock, file or socket.

mod conditions;
mod readings;
#[cfg(test)]
mod tests;
mod tree;

use std::net::IpAddr;
use std::sync::Arc;

use crate::config::{Allow, Route, Rule, Rules};

pub use conditions::Caller;
pub use readings::{BadPath, Reading, fold, fold_char};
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
    /// The MCP tool that the request calls.
    pub tool: Option<&'a str>,
}

pub struct Match<'p, 'a> {
    pub reading: Reading<'a>,
    pub route: Option<&'p Route>,
    /// For a reading of a `Destination` header, the method and host that it was looked up with.
    pub as_destination: Option<(String, String)>,
}

#[derive(Debug)]
pub enum Decision<'p> {
    Allow(Permit<'p>),
    /// A sign-in might be allowed: the caller is a visitor, or the rule reads an unknown claim.
    SignIn(&'p Rule),
    /// By this rule, or by the lack of a route.
    Deny(Option<&'p Rule>),
}

/// Proof that the rules admit a request. Only this module can make one, and forwarding takes one.
#[derive(Debug)]
pub struct Permit<'p> {
    route: &'p Route,
}

impl Route {
    /// The first rule that matches the tool's name, and the first that does for a server which
    /// ignores case.
    pub fn rules_for_tool(&self, tool: Option<&str>) -> Vec<&Rule> {
        let (Some(tool), Some(mcp)) = (tool, &self.mcp) else { return Vec::new() };
        let first =
            |spell: fn(&str) -> String| mcp.tools.iter().find(|rule| rule.matches(tool, spell));
        let mut rules: Vec<_> = [first(str::to_owned), first(fold)]
            .into_iter()
            .flatten()
            .map(|tool| &tool.rule)
            .collect();
        rules.dedup_by(|one, other| std::ptr::eq(*one, *other));
        rules
    }
}

impl Decision<'_> {
    /// A refusal outranks a request to sign in. Of two alike, the first stays.
    fn or_stricter(self, other: Self) -> Self {
        match (&self, &other) {
            (Self::Allow(_) | Self::SignIn(_), Self::Deny(_))
            | (Self::Allow(_), Self::SignIn(_)) => other,
            _ => self,
        }
    }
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
        let (literal, mut others) = readings::of(target.path, self.folded.is_some())?;
        let literal = self.look_up(&target, literal);
        // A path with one reading has no other once its prefix is gone.
        if !others.is_empty()
            && let Some(forwarding) = literal.route.map(|route| &route.forwarding)
            && let Some(prefix) = &forwarding.strip_prefix
        {
            let for_app = forwarding.path_for_app(target.path);
            for reading in readings::below(&prefix.0, for_app, self.folded.is_some())? {
                if reading != literal.reading && !others.contains(&reading) {
                    others.push(reading);
                }
            }
        }
        let others = others.into_iter().map(|reading| self.look_up(&target, reading)).collect();
        Ok(Matches { rules: &self.rules, literal, others, tool: None })
    }

    /// Adds the readings of a WebDAV destination, which is `target.path`, to those of its request.
    /// The request writes there, so it must pass both with its own method and as a PUT.
    pub fn add_destination<'p>(
        &'p self,
        matches: &mut Matches<'p, '_>,
        target: Target<'_, '_>,
    ) -> Result<(), BadPath> {
        let has_capitals = self.folded.is_some();
        let stripped = matches.route().and_then(|route| route.forwarding.strip_prefix.as_ref());
        let mut all = Vec::new();
        let mut add = |reading: Reading<'_>| {
            if !all.contains(&reading) {
                all.push(reading.into_owned());
            }
            if all.len() > readings::MAX_FOR_DESTINATION {
                Err(BadPath::TooAmbiguous)
            } else {
                Ok(())
            }
        };
        for path in readings::destination_paths(target.path) {
            let as_written = self.select(Target { path, ..target })?;
            as_written.iter().try_for_each(|found| add(found.reading.clone()))?;
            // The header reaches the app unchanged, and an app that does not know of its prefix
            // takes it for a path of its own.
            if let Some(prefix) = stripped {
                readings::below(&prefix.0, path, has_capitals)?
                    .into_iter()
                    .try_for_each(&mut add)?;
            }
        }
        for method in [target.method, "PUT"] {
            matches.others.extend(all.iter().map(|reading| Match {
                as_destination: Some((method.into(), target.host.into())),
                ..self.look_up(&Target { method, ..target }, reading.clone())
            }));
        }
        Ok(())
    }

    /// A front proxy may or may not take `base` off a path. If the routes were written for the other
    /// kind of front, none that protects a path would match. So each reading must also pass the route
    /// that names it with `base` added or removed. A route for every path names nothing, and a wildcard
    /// does not name `base`.
    pub fn add_other_spellings<'p>(
        &'p self,
        matches: &mut Matches<'p, '_>,
        base: &str,
        target: Target<'_, '_>,
    ) {
        let respell = |found: &Match<'_, '_>| {
            let (method, host) = found
                .as_destination
                .as_ref()
                .map_or((target.method, target.host), |(method, host)| (method, host));
            let other = self
                .look_up(&Target { method, host, ..target }, found.reading.with_or_without(base));
            let pattern = &other.route?.pattern.text;
            let has_gained_base = other.reading.path.len() > found.reading.path.len();
            if pattern == "/**" || has_gained_base && !crate::config::is_below(pattern, base) {
                return None;
            }
            Some(Match { as_destination: found.as_destination.clone(), ..other })
        };
        let more: Vec<_> = matches.iter().filter_map(respell).collect();
        matches.others.extend(more);
    }

    fn look_up<'a>(&self, target: &Target<'_, '_>, reading: Reading<'a>) -> Match<'_, 'a> {
        let index = match &self.folded {
            Some(folded) if reading.ignores_case => folded,
            _ => &self.exact,
        };
        Match {
            route: index.find(&self.rules.routes, target, &reading),
            reading,
            as_destination: None,
        }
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

    /// Allows only if every reading does.
    pub fn decide(&self, caller: Option<Caller<'_>>) -> Decision<'p> {
        let mut decision = self.decide_one(&self.literal, caller);
        for other in &self.others {
            decision = decision.or_stricter(self.decide_one(other, caller));
        }
        decision
    }

    pub fn decide_one(&self, found: &Match<'p, '_>, caller: Option<Caller<'_>>) -> Decision<'p> {
        let Some(route) = found.route else { return Decision::Deny(None) };
        let mut decision = self.decide_by(&route.rule, route, &found.reading, caller);
        if self.tool.is_some() {
            for rule in route.rules_for_tool(self.tool) {
                decision =
                    decision.or_stricter(self.decide_by(rule, route, &found.reading, caller));
            }
        }
        decision
    }

    pub fn has_tool_rules(&self) -> bool {
        self.iter().any(|found| found.route.is_some_and(Route::has_tool_rules))
    }

    fn decide_by(
        &self,
        own: &'p Rule,
        route: &'p Route,
        reading: &Reading<'_>,
        caller: Option<Caller<'_>>,
    ) -> Decision<'p> {
        match (&own.allow, caller) {
            (Allow::Anyone, _) => Decision::Allow(Permit { route }),
            (Allow::Nobody, _) => Decision::Deny(Some(own)),
            (_, None) => Decision::SignIn(own),
            (_, Some(caller)) => {
                let mut decision = Decision::Allow(Permit { route });
                for rule in self.rules.require.iter().chain([own]) {
                    match caller.passes(&rule.allow, reading) {
                        Some(true) => {}
                        Some(false) => return Decision::Deny(Some(rule)),
                        None => decision = Decision::SignIn(rule),
                    }
                }
                decision
            }
        }
    }

    /// For a CORS preflight, with these as the matches of the request that it asks about.
    pub fn permit_preflight(&self) -> Option<Permit<'p>> {
        let open = self.iter().all(|found| {
            found.route.is_some_and(|route| route.cors_preflight && route.admits_some())
        });
        if open { self.route().map(|route| Permit { route }) } else { None }
    }

    /// The least that another sign-in would have to prove for a refused identity to get in.
    pub fn missing_assurance(&self, caller: Caller<'_>) -> Option<Assurance> {
        Assurance::STEP_UPS.into_iter().find(|assurance| {
            matches!(self.decide(Some(caller.having(*assurance, caller.now))), Decision::Allow(_))
        })
    }
}

/// Whether a caller passes a rule that belongs to no route, and every requirement.
pub fn admits(rules: &Rules, rule: &Rule, caller: Caller<'_>) -> bool {
    rules
        .require
        .iter()
        .chain([rule])
        .all(|rule| caller.passes(&rule.allow, &Reading::ROOT) == Some(true))
}

/// Whether a route admits a caller on some path. Where that depends on the path, it is taken to.
pub fn may_admit(rules: &Rules, route: &Route, caller: Caller<'_>) -> bool {
    let depends_on_path = route.admits_some() && route.pattern.params().next().is_some();
    matches!(route.rule.allow, Allow::Anyone)
        || depends_on_path
        || admits(rules, &route.rule, caller)
}

/// What a sign-in can be asked to prove beyond who someone is.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Assurance {
    pub fresh: bool,
    pub mfa: bool,
}

impl Assurance {
    /// What a step-up can ask for, the least first.
    pub const STEP_UPS: [Self; 3] = [
        Self { fresh: true, mfa: false },
        Self { fresh: false, mfa: true },
        Self { fresh: true, mfa: true },
    ];
}
