//! The hosts that a session reaches by a hand-over, as its cookie does not.

use crate::config::{Config, StoreConfig};
use crate::request::Origin;

/// Whether this host gets its own cookie, for a session that begins at `public_url`.
pub fn hands_over_to(config: &Config, host: &str) -> bool {
    !config.cookie_reaches(host)
        && config.session.store != StoreConfig::Cookie
        && config.rules.routes.iter().any(|route| route.takes_sessions_on(host))
}

/// Whether a session may be handed to this origin. Anyone could listen on another port of its
/// host, and a client can claim any port.
pub fn hands_over_to_origin(config: &Config, origin: &Origin) -> bool {
    hands_over_to(config, &origin.host) && config.has_own_port(origin)
}

/// Why nobody can sign in on this host, with the remedy. `None` if they can.
pub fn why_no_sign_in(config: &Config, host: &str) -> Option<String> {
    let is_reached = config.cookie_reaches(host) || hands_over_to(config, host);
    (!is_reached).then(|| config.advice_for_unreached(host))
}
