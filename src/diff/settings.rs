//! Changes that can widen access although no rule for a request changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::config::{Config, Flavor, Header, OAuthConfig, ProviderConfig, ProviderKind, Route};
use crate::secret::digest;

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
    for key in &new.api_keys {
        let is_later =
            |was: Option<_>| was.is_some_and(|was| key.expires.is_none_or(|now| now > was));
        if old.api_keys.iter().any(|old| old.sha256 == key.sha256 && is_later(old.expires)) {
            found.push(format!("the API key `{}` expires later", key.name));
        }
    }
    if let Some(((_, was), (id, now))) = old.email_link().zip(new.email_link()) {
        found.extend(
            now.allow.beyond(&was.allow).map(|who| format!("provider `{id}` sends links to {who}")),
        );
        found.extend(
            was.deny.beyond(&now.deny).map(|who| format!("provider `{id}` no longer denies {who}")),
        );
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

/// For two routes that take the same request.
pub fn route_widenings(
    [old_config, new_config]: [&Arc<Config>; 2],
    [old, new]: [&Route; 2],
) -> Vec<String> {
    let app = |config: &Config, route: &Route| {
        let forwarding = &route.forwarding;
        (
            forwarding.upstream.map(|index| config.upstreams[index].address.to_string()),
            forwarding.send_host.as_ref().map(|host| host.as_sent().clone()),
            forwarding.strip_prefix.as_ref().map(|prefix| prefix.0.clone()),
        )
    };
    let changes = [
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
    let mut all: Vec<_> = config.providers.iter().flat_map(provider_openings).collect();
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
    all.extend(
        config
            .session
            .cookie
            .domain
            .iter()
            .map(|domain| format!("every host below {domain} gets the session cookie")),
    );
    all.extend(config.forward_auth.map(|_| "front proxies' checks are answered".into()));
    all.extend(
        config.admin.map(|address| format!("metrics are served at {address}, with no sign-in")),
    );
    let wildcards = config
        .hosts()
        .into_iter()
        .filter(|host| !host.is_plain_name() && config.hands_over_to(&host.example()));
    all.extend(wildcards.map(|host| format!("sessions are handed over to {host}")));
    all
}

fn provider_openings(provider: &ProviderConfig) -> Vec<String> {
    let all = match &provider.kind {
        ProviderKind::Password(_) => vec!["signs in local accounts".into()],
        ProviderKind::EmailLink(_) => vec!["signs people in by email links".into()],
        ProviderKind::Ldap(ldap) => vec![format!(
            "signs in the users of {} under {} that match {}, with groups from {}",
            ldap.url, ldap.base_dn, ldap.user_filter, ldap.group_base_dn
        )],
        ProviderKind::OAuth(oauth) => oauth_openings(oauth),
    };
    all.into_iter().map(|what: String| format!("provider `{}` {what}", provider.id)).collect()
}

fn oauth_openings(oauth: &OAuthConfig) -> Vec<String> {
    let (claims, own) = (&oauth.claims, &oauth.endpoints);
    let mut all = Vec::new();
    let issuers = oauth.openid.iter().flat_map(|openid| &openid.token_issuers).cloned();
    let discovery = oauth.openid.iter().map(|openid| &openid.discovery_url);
    let urls = discovery.chain([&own.token, &own.userinfo, &own.jwks, &own.introspect]).flatten();
    all.extend(issuers.map(|issuer| {
        format!("signs in the users of {issuer}, as the client {}", oauth.client_id)
    }));
    all.extend(urls.map(|url| format!("believes {}", &url[..url::Position::AfterPath])));
    all.push(format!(
        "reads users from the claims {}",
        claims
            .subject
            .iter()
            .chain([&claims.email])
            .chain(&claims.email_verified)
            .chain(&claims.groups)
            .chain(&claims.groups_separator)
            .cloned()
            .collect::<Vec<_>>()
            .join(", ")
    ));
    if let Flavor::Google { hosted_domains } = &oauth.flavor {
        all.extend(hosted_domains.iter().map(|domain| format!("admits the accounts of {domain}")));
        all.extend(hosted_domains.is_empty().then(|| "admits every Google account".into()));
    }
    all.extend(
        oauth
            .bearer_audiences
            .iter()
            .map(|audience| format!("accepts bearer tokens for {audience}")),
    );
    all.extend(
        oauth
            .trusted_audiences
            .iter()
            .map(|audience| format!("accepts ID tokens that also name {audience}")),
    );
    all.extend(oauth.mfa_acr.iter().map(|acr| format!("counts the acr {acr} as a second factor")));
    let switches = [
        (oauth.trust_email, "takes every address as verified"),
        (oauth.introspects, "accepts opaque tokens"),
        (!oauth.pkce, "does without PKCE"),
        (!oauth.nonce && oauth.openid.is_some(), "does without a nonce"),
    ];
    all.extend(switches.into_iter().filter(|(is_on, _)| *is_on).map(|(_, what)| what.into()));
    all
}
