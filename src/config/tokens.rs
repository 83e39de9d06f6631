//! `tokens`: personal tokens and sign-in from a terminal, and what all grants need from the config.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::condition::Scope;
use super::routes::{Allow, AllowFile, Route, Rule, rule};
use super::settings::Config;
use super::values::Span;
use super::yaml::{Parsed, Place};
use crate::request::Scheme;

const DEFAULT_LIFETIME: Duration = Duration::from_secs(90 * 86_400);

pub struct TokensConfig {
    pub rule: Rule,
    lifetime: Duration,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a map, like { allow: authenticated }")]
pub struct TokensFile {
    /// Who may make and use personal tokens, and sign in from a terminal.
    allow: AllowFile,
    /// The longest that a user may choose for a token. Terminals and MCP clients get this long. Default: `90d`.
    lifetime: Option<Parsed<Span>>,
}

impl TokensFile {
    pub fn check(self, scope: Scope<'_>, checker: &mut Checker) -> TokensConfig {
        let place = self.allow.place;
        let rule = rule("tokens".into(), self.allow, None, scope, checker);
        if matches!(rule.allow, Allow::Anyone) {
            checker
                .error(place, "a token belongs to someone who is signed in; write `authenticated`");
        }
        TokensConfig { rule, lifetime: self.lifetime.map_or(DEFAULT_LIFETIME, |span| span.0.0) }
    }
}

/// Refuses a config that would hand out grants and could not keep or protect them. `place` is the
/// key that asks for grants.
pub fn check_needs(config: &Config, place: Place, checker: &mut Checker) {
    if !config.session.store.is_shared() {
        checker.error(
            place,
            "tokens are kept in the session store; set `session.store` to sqlite:PATH, postgres://… or redis://…",
        );
    }
    if config.public_url.scheme == Scheme::Http && !config.public_url.is_loopback() {
        checker.error(place, "tokens are handed out only over https; change `public_url`");
    }
    if config.providers.is_empty() {
        checker.error(place, "a token belongs to someone who signs in; add `providers`");
    }
}

/// Gives each route the title of the app that it is part of: its own, or else that of the titled
/// route on the same hosts whose path it is closest below.
pub fn assign_apps(routes: &mut [Route]) {
    let titled: Vec<_> = routes.iter().filter(|route| route.app.is_some()).collect();
    let title_for = |route: &Route| {
        let lead = route.pattern.leading_literals();
        let holds_route = |other: &&&Route| {
            other.hosts.is_empty() == route.hosts.is_empty()
                && route.hosts.iter().all(|host| other.hosts.contains(host))
                && lead.starts_with(&other.pattern.leading_literals())
        };
        let closest = || {
            titled
                .iter()
                .filter(holds_route)
                .rev()
                .max_by_key(|other| other.pattern.leading_literals().len())
        };
        route.app.as_ref().or_else(|| closest()?.app.as_ref()).map(|app| app.title.clone())
    };
    let titles: Vec<_> = routes.iter().map(title_for).collect();
    for (route, title) in routes.iter_mut().zip(titles) {
        route.part_of = title;
    }
}

impl Config {
    /// Whether programs can act for people, which makes Doorward an authorization server.
    pub fn has_grants(&self) -> bool {
        self.tokens.is_some() || self.has_mcp
    }

    /// The longest that a grant lasts.
    pub fn grant_lifetime(&self) -> Duration {
        self.tokens.as_ref().map_or(DEFAULT_LIFETIME, |tokens| tokens.lifetime)
    }

    /// The authorization server's name (RFC 8414 §2).
    pub fn issuer(&self) -> String {
        format!("{}{}", self.public_url, self.base_path)
    }

    /// The name by which a personal token can be limited to this route on this host.
    pub fn app_name<'a>(&'a self, route: &'a Route, host: &'a str) -> &'a str {
        route.part_of.as_deref().unwrap_or_else(|| self.public_host(host))
    }
}
