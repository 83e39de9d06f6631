//! Changed keys whose effect on access is not worked out. Each is reported, so that a key which
//! nobody thought of, or one that is added later, never passes as harmless.

use std::collections::BTreeSet;

use crate::config::Written;

/// `compare` and `settings` work out what a change of these means. `*` is a provider's id.
#[rustfmt::skip]
const COMPARED: &[&str] = &[
    "routes", "require", "roles", "console", "tokens", "upstream", "headers", "pass_headers",
    "api_keys", "trusted_proxies", "trusted_origins", "admin", "accounts.registration",
    "session.lifetime", "session.idle_timeout", "session.cookie.domain",
    "providers.*.allow", "providers.*.deny", "providers.*.bearer", "providers.*.hosted_domains",
    "providers.*.trust_email", "providers.*.trusted_audiences", "providers.*.mfa_acr",
    "providers.*.pkce", "providers.*.nonce",
];

/// These have no say in who gets in, or as whom.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "tests", "log", "limits", "max_connections", "workers", "tracing.sample", "mail.from",
    "branding.name", "branding.color", "branding.logo", "session.cookie.priority",
    "providers.*.id", "providers.*.name", "providers.*.client_secret", "providers.*.bind_password",
];

/// No value is shown, since it may be a secret.
pub fn other_changes(old: &Written, new: &Written) -> Vec<String> {
    // A provider that is added is reported as a whole, and one that is removed admits nobody.
    let is_in_both = |keys: &[String]| match keys {
        [section, id, ..] if section == "providers" => [old, new]
            .iter()
            .all(|side| side.contains_key(&vec![section.clone(), id.clone(), "id".into()])),
        _ => true,
    };
    let changed = old.keys().chain(new.keys()).filter(|keys| {
        old.get(*keys) != new.get(*keys)
            && is_in_both(keys)
            && !COMPARED.iter().chain(HARMLESS).any(|known| is_at_or_below(keys, known))
    });
    let names: BTreeSet<_> = changed.map(|keys| keys.join(".")).collect();
    let sentence = |name| format!("`{name}` has changed, which can affect who gets in or as whom");
    names.into_iter().map(sentence).collect()
}

fn is_at_or_below(keys: &[String], pattern: &str) -> bool {
    let mut keys = keys.iter();
    pattern.split('.').all(|wanted| keys.next().is_some_and(|key| wanted == "*" || wanted == key))
}
