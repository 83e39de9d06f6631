//! What all grants need from the config, whether `tokens` or an `mcp` route asks for them.

use std::time::Duration;

use super::checker::Checker;
use super::routes::Route;
use super::settings::Config;
use super::tokens::DEFAULT_LIFETIME;
use super::yaml::Place;
use crate::request::Scheme;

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
