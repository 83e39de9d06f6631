//! `tokens`: personal tokens and sign-in from a terminal.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::condition::NamesInScope;
use super::routes::Route;
use super::rule::{Allow, AllowFile, Rule, rule};
use super::values::Span;
use super::yaml::Parsed;

pub const DEFAULT_LIFETIME: Duration = Duration::from_secs(90 * 86_400);

pub struct TokensConfig {
    pub rule: Rule,
    pub lifetime: Duration,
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
    pub fn check(self, scope: NamesInScope<'_>, checker: &mut Checker) -> TokensConfig {
        let place = self.allow.place;
        let rule = rule("tokens".into(), self.allow, None, scope, checker);
        if matches!(rule.allow, Allow::Anyone) {
            checker
                .error(place, "a token belongs to someone who is signed in; write `authenticated`");
        }
        TokensConfig { rule, lifetime: self.lifetime.map_or(DEFAULT_LIFETIME, |span| span.0.0) }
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
