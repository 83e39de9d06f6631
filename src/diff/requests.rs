//! For a class of paths, one request for each host, method, client and tool that its routes tell apart.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use http::{Method, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::paths::PathClass;
use super::words::{Matcher, classes};
use super::{Budget, TooComplex};
use crate::config::{Case, Config, Request, Route};
use crate::request::{Host, HostPattern, is_within};

/// What one request costs, in the steps of the other stages.
const STEPS_FOR_REQUEST: usize = 40;

/// The cases have no caller yet.
pub fn of(
    configs: [&Arc<Config>; 2],
    class: &PathClass<'_>,
    budget: &Budget,
) -> Result<Vec<Case>, TooComplex> {
    let mut cases = Vec::new();
    let target = target(&class.segments).ok_or(TooComplex)?;
    for host in hosts(configs, &class.routes) {
        budget.spend(class.routes.len() / 16)?;
        // What no Host header can name, no request reaches.
        let Some(header) = Host::from_text(&host) else { continue };
        let routes: Vec<_> =
            class.routes.iter().copied().filter(|route| route.is_on(&host)).collect();
        let (clients, tools) = (clients(&routes, budget)?, tools(&routes, budget)?);
        for method in methods(&routes) {
            let tools = if method == Method::POST { &tools[..] } else { &[] };
            for (from, tool) in clients.iter().flat_map(|from| {
                [None].into_iter().chain(tools.iter().map(Some)).map(move |tool| (from, tool))
            }) {
                budget.spend(STEPS_FOR_REQUEST)?;
                let request = Request {
                    method: method.clone(),
                    host: Some(header.clone()),
                    target: target.clone(),
                };
                cases.push(Case {
                    request,
                    from: *from,
                    destination: None,
                    tool: tool.cloned(),
                    person: None,
                });
            }
        }
    }
    Ok(cases)
}

/// `None` if it is too long for a request.
pub fn target(segments: &[String]) -> Option<Uri> {
    const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'-')
        .remove(b'.')
        .remove(b'_')
        .remove(b'~')
        .remove(b'@')
        .remove(b':');
    let encoded: Vec<_> =
        segments.iter().map(|segment| utf8_percent_encode(segment, ENCODED).to_string()).collect();
    format!("/{}", encoded.join("/")).parse().ok()
}

fn hosts(configs: [&Arc<Config>; 2], routes: &[&Route]) -> Vec<String> {
    let mut named: Vec<_> = routes.iter().flat_map(|route| route.hosts.iter().cloned()).collect();
    // Whether the path of `public_url` applies depends on whether the config knows the host at all.
    if configs.iter().any(|config| !config.base_path.is_empty()) {
        for config in configs {
            named.extend(config.hosts());
            let domain =
                config.session.cookie.domain.iter().map(|domain| domain.trim_start_matches('.'));
            named.extend(domain.flat_map(|domain| {
                [HostPattern::Exact(domain.into()), HostPattern::Below(format!(".{domain}"))]
            }));
        }
    }
    let exact: HashSet<_> = named
        .iter()
        .filter(|host| matches!(host, HostPattern::Exact(_)))
        .map(ToString::to_string)
        .collect();
    let unnamed_below = |suffix: &str| {
        unused(|label| exact.contains(&format!("{label}{suffix}")), "other") + suffix
    };
    let examples = named.iter().map(|host| match host {
        HostPattern::Exact(name) => name.clone(),
        HostPattern::Below(suffix) => unnamed_below(suffix),
    });
    let own = configs[1].public_url.host.clone();
    // One that no route names stands for all such. A name without a dot is below no wildcard.
    let needs_unnamed = named.iter().any(|host| host.matches(&own));
    let mut seen = HashSet::new();
    [own]
        .into_iter()
        .chain(examples)
        .chain(needs_unnamed.then(|| unnamed_below("")))
        .filter(|host| seen.insert(host.clone()))
        .collect()
}

/// `stem`, with a number after it if it is taken.
pub fn unused(is_taken: impl Fn(&str) -> bool, stem: &str) -> String {
    let mut names =
        [stem.to_owned()].into_iter().chain((2..).map(|number| format!("{stem}{number}")));
    names.find(|name| !is_taken(name)).unwrap_or_default()
}

/// TRACE is refused whatever the routes say.
fn methods(routes: &[&Route]) -> Vec<Method> {
    let named: Vec<_> = routes.iter().flat_map(|route| &route.methods).collect();
    let usual: Vec<Method> =
        "GET POST PUT DELETE PATCH OPTIONS OTHER".split(' ').flat_map(str::parse).collect();
    let unnamed = usual.iter().find(|method| !named.contains(method)).cloned();
    let post = routes.iter().any(|route| route.has_tool_rules()).then_some(Method::POST);
    let mut all: Vec<_> = unnamed
        .into_iter()
        .chain(post)
        .chain(named.into_iter().cloned())
        .filter(|method| method != Method::TRACE)
        .collect();
    all.sort_by_key(|method| {
        (usual.iter().position(|known| known == method).unwrap_or(usize::MAX), method.to_string())
    });
    all.dedup();
    all
}

/// Membership changes only where a network begins or ends. `None` is the default client of a test.
fn clients(routes: &[&Route], budget: &Budget) -> Result<Vec<Option<IpAddr>>, TooComplex> {
    let limited: Vec<_> = routes.iter().filter(|route| !route.from.is_empty()).collect();
    let next = |address| match address {
        IpAddr::V4(address) => IpAddr::from(Ipv4Addr::from_bits(address.to_bits().wrapping_add(1))),
        IpAddr::V6(address) => IpAddr::from(Ipv6Addr::from_bits(address.to_bits().wrapping_add(1))),
    };
    let networks: BTreeSet<_> = limited.iter().flat_map(|route| &route.from).collect();
    let edges = networks.iter().flat_map(|network| {
        [next(network.network()), network.network(), next(network.broadcast())]
    });
    // A client whose address a proxy did not give is in no network.
    let addresses =
        edges.chain([Ipv6Addr::UNSPECIFIED.into()]).map(|address| Some(address.to_canonical()));
    budget.spend(networks.len().pow(2) / 16)?;
    let mut seen = HashSet::new();
    let is_new = |from: &Option<IpAddr>| {
        let client = from.unwrap_or(Case::STRANGER);
        seen.insert(limited.iter().map(|route| is_within(client, &route.from)).collect::<Vec<_>>())
    };
    Ok([None].into_iter().chain(addresses).filter(is_new).collect())
}

fn tools(routes: &[&Route], budget: &Budget) -> Result<Vec<String>, TooComplex> {
    let names = routes
        .iter()
        .flat_map(|route| &route.mcp)
        .flat_map(|mcp| &mcp.tools)
        .flat_map(|rule| &rule.names);
    let matchers: Vec<_> = names
        .flat_map(|parts| {
            [false, true].map(|ignores_case| Matcher { parts: parts.clone(), ignores_case })
        })
        .collect();
    if matchers.is_empty() {
        return Ok(Vec::new());
    }
    Ok(classes(&matchers, &[], budget)?.into_iter().map(|(name, _)| name).collect())
}
