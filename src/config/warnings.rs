//! Settings that work, but are probably not what was meant.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::checker::Checker;
use super::mail::MailSecurity;
use super::pattern::Pattern;
use super::provider::{Flavor, ProviderConfig, ProviderKind};
use super::routes::Route;
use super::rule::Allow;
use super::settings::Config;
use super::store::StoreConfig;
use super::upstream::Address;
use crate::request::{HostPattern, Origin, Scheme, is_loopback, unbracketed};

/// Of each kind. Every warning costs a pass over the file.
const MOST: usize = 20;
/// Microsoft's tenant for personal accounts.
const CONSUMERS: &str = "9188040d-6c67-4c5b-b112-36a304b66dad";

/// For a config without errors, whose lists therefore line up with the file's.
pub fn find(config: &Config, checker: &mut Checker) {
    let mut warn = |key, index, message: String| {
        let place = checker.place_of(key, index).unwrap_or_default();
        checker.warn(place, message);
    };
    let routes = &config.rules.routes;
    for (index, earlier) in shadowed(routes).take(MOST) {
        let message = format!(
            "this route is never reached, as `{}` comes first and matches all that it does; move it up or remove it",
            earlier.rule.name
        );
        warn("routes", Some(index), message);
    }
    for (index, protected) in second_ways_in(routes).take(MOST) {
        let prefix = routes[index].forwarding.strip_prefix.as_ref().map_or("", |prefix| &prefix.0);
        let message = format!(
            "this route reaches the app of `{}` under {prefix}, and so the paths which that route protects; protect them below {prefix} too",
            protected.rule.name
        );
        warn("routes", Some(index), message);
    }
    if let Some(open) = config.providers.iter().find(|provider| is_open_to_all(provider, config))
        && config.rules.require.iter().all(|rule| asks_nothing(&rule.allow))
    {
        for (index, _) in routes
            .iter()
            .enumerate()
            .filter(|(_, route)| asks_nothing(&route.rule.allow))
            .take(MOST)
        {
            let message = format!(
                "anyone in the world can get an account with `{}`, and so pass this route; name who may with `email_domains` or `groups`, or write `providers: [{0}]` if that is meant",
                open.id
            );
            warn("routes", Some(index), message);
        }
    }

    for index in tools_reachable_below(routes).take(MOST) {
        let message = "another route leads to the same server, which may answer below this path too, where no rule for tools holds; end the path in /**";
        warn("routes", Some(index), message.into());
    }
    for (index, why) in without_sign_in(config).take(MOST) {
        warn("routes", Some(index), format!("nobody can sign in for this route: {why}"));
    }
    let is_own = |route: &&Route| {
        route
            .forwarding
            .upstream
            .is_some_and(|index| is_listen(&config.upstreams[index].address, config))
    };
    if let Some(index) = routes.iter().position(|route| is_own(&route)) {
        let message = "this route's upstream is Doorward's own `listen`, so each request would come back without end; give the app's address";
        warn("routes", Some(index), message.into());
    }
    if let Some(tls) = config.tls.as_ref().filter(|tls| tls.acme.is_some()) {
        for host in config.hosts().iter().filter(|host| !host.is_plain_name()).take(MOST) {
            if !tls.files.iter().any(|pair| pair.covers(unbracketed(&host.example()))) {
                warn(
                    "tls",
                    None,
                    format!(
                        "`acme` gets certificates for exact names, and not for {host}; add one under `certificates`"
                    ),
                );
            }
        }
    }

    let is_exposed = |origin: &Origin| origin.scheme == Scheme::Http && !origin.is_loopback();
    if is_exposed(&config.public_url) {
        warn(
            "public_url",
            None,
            "over plain http, anyone on the network can read the session cookie; use https".into(),
        );
    }
    for (index, oauth) in config
        .providers
        .iter()
        .enumerate()
        .filter_map(|(index, provider)| Some((index, provider.oauth()?)))
    {
        if !oauth.pkce && !oauth.nonce {
            let message = "with neither PKCE nor a nonce, a stolen code can be used to sign in as its owner; keep `pkce` or `nonce` on if the provider supports either";
            warn("providers", Some(index), message.into());
        }
        let (discovery, own) = (
            oauth.openid.as_ref().and_then(|openid| openid.discovery_url.as_ref()),
            &oauth.endpoints,
        );
        let urls = [&own.authorize, &own.token, &own.userinfo, &own.jwks]
            .into_iter()
            .flatten()
            .chain(discovery);
        if let Some(origin) = urls.filter_map(Origin::of).find(is_exposed) {
            warn(
                "providers",
                Some(index),
                format!(
                    "{origin} is plain http, so anyone on the way to it can sign in as anybody; use https"
                ),
            );
        }
    }
    if config
        .mail
        .as_ref()
        .and_then(|mail| mail.server.as_ref())
        .is_some_and(|server| server.security == MailSecurity::None && !is_loopback(&server.host))
    {
        warn("mail", None, "without TLS, anyone on the way to the mail server can read the links; remove ?tls=none".into());
    }
    for (index, network) in
        config.trusted_proxies.iter().enumerate().filter(|(_, network)| is_wide(network)).take(MOST)
    {
        warn(
            "trusted_proxies",
            Some(index),
            format!(
                "whoever is in {network} can claim any client address, host and scheme; list only your own proxies"
            ),
        );
    }
    if config.forward_auth.is_some()
        && config.session.store == StoreConfig::Cookie
        && config.providers.iter().any(|provider| provider.oauth().is_some())
    {
        let message = "a front proxy may drop the cookie that a refresh sets. This process then keeps the new tokens in memory, so a \
            restart or a second replica can sign people out; set `session.store` to sqlite:, postgres:// or redis://";
        warn("forward_auth", None, message.into());
    }
}

/// Each route with rules for tools that leaves the paths below its own to a route without any.
fn tools_reachable_below(routes: &[Route]) -> impl Iterator<Item = usize> {
    let is_exposed = |guarded: &Route| {
        let below = Pattern { open_ended: true, ..guarded.pattern.clone() };
        let next = routes.iter().find(|other| {
            other.pattern.covers(&below) && (other.hosts.is_empty() || other.hosts == guarded.hosts)
        });
        next.is_some_and(|other| {
            other.admits_some()
                && !other.has_tool_rules()
                && other.forwarding.upstream == guarded.forwarding.upstream
        })
    };
    (0..routes.len())
        .filter(move |&index| routes[index].has_tool_rules() && is_exposed(&routes[index]))
}

/// Each route that needs a sign-in on a host where there is none, and why not.
fn without_sign_in(config: &Config) -> impl Iterator<Item = (usize, String)> {
    let for_people = |route: &Route| {
        !config.providers.is_empty()
            && !route.api
            && !matches!(route.rule.allow, Allow::Anyone | Allow::Nobody)
    };
    let mut seen = HashSet::new();
    config.rules.routes.iter().enumerate().filter(move |(_, route)| for_people(route)).filter_map(
        move |(index, route)| {
            let host = route.hosts.iter().find(|host| {
                config.session.store == StoreConfig::Cookie
                    && seen.insert(*host)
                    && !config.cookie_reaches(&host.example())
            })?;
            let advice = config.advice_for_unreached(&host.example());
            Some((index, advice.replacen(&host.example(), &host.to_string(), 1)))
        },
    )
}

fn is_listen(address: &Address, config: &Config) -> bool {
    let (Address::Http(origin) | Address::H2c(origin) | Address::Https(origin, _)) = address else {
        return false;
    };
    let own = config.listen.ip();
    let is_own_machine = match unbracketed(&origin.host).parse::<IpAddr>() {
        Ok(ip) => {
            ip == own
                || own.is_unspecified() && ip.is_loopback()
                || ip.is_unspecified() && own.is_loopback()
        }
        Err(_) => origin.is_loopback() && (own.is_unspecified() || own.is_loopback()),
    };
    is_own_machine && origin.port == config.listen.port()
}

/// Each route that can never match, with an earlier one that takes its requests. Only routes with
/// the same host and the same leading literals can, so the rest are not compared.
fn shadowed(routes: &[Route]) -> impl Iterator<Item = (usize, &Route)> {
    let mut earlier = HashMap::<_, Vec<&Route>>::new();
    routes.iter().enumerate().filter_map(move |(index, route)| {
        let exact =
            route.hosts.iter().map(|host| matches!(host, HostPattern::Exact(_)).then_some(host));
        let (hosts, lead) = (exact.collect::<Vec<_>>(), route.pattern.leading_literals());
        let keys = (0..=lead.len()).flat_map(|length| {
            [None, hosts.first().copied().flatten()].map(|host| (host, lead[..length].to_vec()))
        });
        let found = keys
            .filter_map(|key| earlier.get(&key))
            .flatten()
            .copied()
            .find(|other| covers(other, route));
        for host in hosts.iter().copied().chain(hosts.is_empty().then_some(None)) {
            earlier.entry((host, lead.clone())).or_default().push(route);
        }
        Some((index, found?))
    })
}

/// Each route that leads to the whole of an app by stripping a prefix, with a route that protects
/// part of that app under another prefix, unless an earlier route takes those requests.
fn second_ways_in(routes: &[Route]) -> impl Iterator<Item = (usize, &Route)> {
    let stripped = |route: &Route| {
        route.forwarding.strip_prefix.as_ref().map_or(0, |prefix| prefix.0.matches('/').count())
    };
    let is_whole_app = move |route: &Route| {
        stripped(route) > 0
            && route.pattern.open_ended
            && route.pattern.segments.len() == stripped(route)
            && route.admits_some()
    };
    // Each is compared with every route, so a config with thousands of them is looked at only in part.
    let mounts = routes.iter().enumerate().filter(move |(_, route)| is_whole_app(route)).take(100);
    mounts.filter_map(move |(index, mount)| {
        let is_exposed = |other: &&Route| {
            let in_app = &other.pattern.segments[stripped(other)..];
            let alias = || Pattern {
                segments: [&mount.pattern.segments, in_app].concat(),
                ..other.pattern.clone()
            };
            other.forwarding.upstream == mount.forwarding.upstream
                && other.hosts == mount.hosts
                && !in_app.is_empty()
                && matches!(other.rule.allow, Allow::If(_) | Allow::Nobody)
                && other.rule.allow.to_string() != mount.rule.allow.to_string()
                && !other.pattern.segments.starts_with(&mount.pattern.segments)
                && !routes[..index].iter().any(|earlier| earlier.pattern.covers(&alias()))
        };
        Some((index, routes.iter().find(is_exposed)?))
    })
}

fn covers(wide: &Route, narrow: &Route) -> bool {
    // An empty list is no limit.
    fn all_within<T>(wide: &[T], narrow: &[T], holds: impl Fn(&T, &T) -> bool) -> bool {
        wide.is_empty()
            || !narrow.is_empty()
                && narrow.iter().all(|own| wide.iter().any(|other| holds(other, own)))
    }
    wide.pattern.covers(&narrow.pattern)
        && all_within(&wide.methods, &narrow.methods, PartialEq::eq)
        && all_within(&wide.hosts, &narrow.hosts, |wide, narrow| {
            wide == narrow || wide.matches(&narrow.to_string())
        })
        && all_within(&wide.from, &narrow.from, |wide, narrow| wide.contains(narrow))
}

/// Whether a stranger could pass it by signing in the right way.
fn asks_nothing(allow: &Allow) -> bool {
    matches!(allow, Allow::Authenticated)
        || matches!(allow, Allow::If(condition) if !condition.names_someone())
}

fn is_open_to_all(provider: &ProviderConfig, config: &Config) -> bool {
    match &provider.kind {
        ProviderKind::EmailLink(links) => links.allow.anyone,
        ProviderKind::Ldap(_) => false,
        ProviderKind::Password(_) => config
            .accounts
            .as_ref()
            .and_then(|accounts| accounts.registration.as_ref())
            .is_some_and(|who| who.anyone),
        ProviderKind::OAuth(oauth) => match &oauth.flavor {
            Flavor::Google { hosted_domains } => hosted_domains.is_empty(),
            Flavor::GitHub { api, .. } => api == "https://api.github.com",
            Flavor::Facebook => true,
            _ => oauth.openid.iter().flat_map(|openid| &openid.token_issuers).any(|issuer| {
                matches!(&**issuer, "https://accounts.google.com" | "https://gitlab.com")
                    || issuer.contains(CONSUMERS)
            }),
        },
    }
}

/// The largest ranges of content networks are a /13 and a /29.
fn is_wide(network: &IpNet) -> bool {
    let is_own = ["127.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "fc00::/7", "fe80::/10"]
        .iter()
        .flat_map(|own| own.parse::<IpNet>())
        .any(|own| own.contains(network));
    !is_own && network.prefix_len() < if network.addr().is_ipv4() { 12 } else { 28 }
}
