//! Changes that can widen access although no rule for a request changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::config::{Condition, Config, Header, ProviderConfig, RateLimit, Route, is_in_domain};
use crate::secret::digest;
use crate::session::hands_over_to;

pub fn widenings(old: &Config, new: &Config) -> Vec<String> {
    let known: BTreeSet<_> = openings(old).into_iter().collect();
    let mut found: Vec<_> =
        openings(new).into_iter().filter(|opening| !known.contains(opening)).collect();

    for network in new
        .trusted_proxies
        .iter()
        .filter(|new| !old.trusted_proxies.iter().any(|old| old.contains(*new)))
    {
        found.push(format!(
            "{network} is a trusted proxy, and can claim any client address and host"
        ));
    }
    let has_negation = has_negation(new);
    for key in &new.api_keys {
        for was in old.api_keys.iter().filter(|old| old.sha256 == key.sha256) {
            if was.expires.is_some_and(|was| key.expires.is_none_or(|now| now > was)) {
                found.push(format!("the API key `{}` expires later", key.name));
            }
            for group in was.groups.iter().filter(|group| !key.groups.contains(group)) {
                if has_negation {
                    let name = &key.name;
                    found.push(format!(
                        "the API key `{name}` has left the group {group}, and a rule has `not`"
                    ));
                }
            }
        }
    }
    if let Some(domain) = &new.session.cookie.domain
        && !old.session.cookie.domain.as_ref().is_some_and(|was| is_in_domain(domain, was))
    {
        found.push(format!("every host below {domain} gets the session cookie"));
    }
    for provider in &new.providers {
        if let Some(was) = old.provider(&provider.id) {
            found.extend(provider.widenings_since(was));
        }
    }
    let [was, now] = [old, new]
        .map(|config| config.accounts.as_ref().and_then(|accounts| accounts.registration.as_ref()));
    if let Some(now) = now {
        found.extend(
            now.beyond(was.unwrap_or(&Default::default()))
                .map(|who| format!("registration is open to {who}")),
        );
    }
    for (key, is_longer) in [
        ("session.lifetime", new.session.lifetime > old.session.lifetime),
        ("session.idle_timeout", new.session.idle_timeout > old.session.idle_timeout),
        (
            "tokens.lifetime",
            old.has_grants() && new.has_grants() && new.grant_lifetime() > old.grant_lifetime(),
        ),
    ] {
        found.extend(is_longer.then(|| format!("`{key}` is longer")));
    }
    found.extend(
        changed_headers(old.headers.iter(), new.headers.iter())
            .map(|name| format!("apps get another value in {name}")),
    );
    found
}

/// Only then can a caller gain access by losing a group.
fn has_negation(config: &Config) -> bool {
    fn is_in(condition: &Condition) -> bool {
        match condition {
            Condition::Not(_) => true,
            Condition::Any(inner) | Condition::All(inner) => inner.iter().any(is_in),
            _ => false,
        }
    }
    let rules = config.rules.routes.iter().flat_map(Route::rules).chain(&config.rules.require);
    let roles = config.rules.roles.iter().map(|role| &role.condition);
    rules.filter_map(|rule| rule.allow.condition()).chain(roles).any(is_in)
}

/// For two routes that take the same request.
pub fn route_widenings(
    [old_config, new_config]: [&Arc<Config>; 2],
    [old, new]: [&Route; 2],
) -> Vec<String> {
    let app = |config: &Config, route: &Route| {
        let forwarding = &route.forwarding;
        (
            forwarding.upstream.map(|index| config.upstreams[index].address.clone()),
            forwarding.send_host.as_ref().map(|host| host.as_sent().clone()),
            forwarding.strip_prefix.as_ref().map(|prefix| prefix.0.clone()),
        )
    };
    let is_faster = |was: RateLimit, now: RateLimit| {
        now.requests > was.requests || now.period / now.requests < was.period / was.requests
    };
    let changes = [
        (
            "has a looser `rate_limit` or `max_body`",
            old.rate_limit.is_some_and(|was| new.rate_limit.is_none_or(|now| is_faster(was, now)))
                || old
                    .forwarding
                    .max_body
                    .is_some_and(|was| new.forwarding.max_body.is_none_or(|now| now > was)),
        ),
        (
            "belongs to another app, for tokens that are limited to certain apps",
            old_config.tokens.is_some()
                && new_config.tokens.is_some()
                && old.part_of != new.part_of,
        ),
        ("lets other origins send writes with the cookie", new.cross_origin && !old.cross_origin),
        (
            "lets CORS preflights through without a sign-in",
            new.cors_preflight && !old.cors_preflight,
        ),
        (
            "allows more `upgrades`",
            new.forwarding.upgrades.iter().any(|name| !old.forwarding.upgrades.contains(name)),
        ),
        ("lets MCP clients act for its users", new.mcp.is_some() && old.mcp.is_none()),
        (
            "sends requests to another upstream, host or path than before",
            old.admits_some() && app(old_config, old) != app(new_config, new),
        ),
        (
            "gives its app other `headers`",
            old.admits_some()
                && changed_headers(old.headers.iter(), new.headers.iter()).next().is_some(),
        ),
    ];
    let changed = changes.into_iter().filter(|(_, applies)| *applies && new.admits_some());
    changed.map(|(what, _)| format!("route `{}` {what}", new.rule.name)).collect()
}

/// The names of those that are added, removed or changed. No value is shown, since it may be a secret.
fn changed_headers<'h>(
    old: impl Iterator<Item = &'h Header>,
    new: impl Iterator<Item = &'h Header>,
) -> impl Iterator<Item = String> {
    let whole = |header: &Header| (header.name.to_string(), format!("{header:?}"));
    let (old, new): (BTreeSet<_>, BTreeSet<_>) =
        (old.map(whole).collect(), new.map(whole).collect());
    old.symmetric_difference(&new)
        .map(|(name, _)| name.clone())
        .collect::<BTreeSet<_>>()
        .into_iter()
}

/// Each way in, as a sentence. One that only the new config has widens access.
fn openings(config: &Config) -> Vec<String> {
    let mut all: Vec<_> = config.providers.iter().flat_map(ProviderConfig::openings).collect();
    for key in &config.api_keys {
        let key_name = format!("the API key `{}` ({}…)", key.name, &digest(&key.sha256)[..8]);
        all.push(format!("{key_name} is accepted"));
        all.extend(key.groups.iter().map(|group| format!("{key_name} is in the group {group}")));
    }
    all.extend(config.trusted_origins.iter().map(|origin| {
        format!("{origin} is a trusted origin, and can send writes with the cookie")
    }));
    all.extend(
        config
            .pass_headers
            .iter()
            .map(|name| format!("clients can send apps the identity header {name}")),
    );

    all.extend(config.forward_auth.map(|_| "front proxies' checks are answered".into()));
    let admin = config.admin.filter(|address| !address.ip().is_loopback());
    all.extend(admin.map(|address| format!("metrics are served at {address}, with no sign-in")));
    let hosts = config.hosts().into_iter().filter(|host| hands_over_to(config, &host.example()));
    all.extend(hosts.map(|host| format!("sessions are handed over to {host}")));
    all
}
