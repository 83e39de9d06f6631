//! Keeps a browser inside `strip_prefix`, for an app that takes itself to be at the root.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, header};

use crate::config::{Address, Forwarding, Upstream, is_below};
use crate::request::{Host, RequestInfo, Scheme};

/// The names under which an app may know itself, besides the client's `Host`.
#[derive(Clone, Copy)]
pub struct App<'a> {
    pub upstream: &'a Upstream,
    pub send_host: Option<&'a Host>,
}

/// Where to send a page load of the prefix itself. Without the final slash, the page's relative
/// links would lead out of the prefix.
pub fn add_slash_to_bare_prefix(head: &Parts, forwarding: &Forwarding) -> Option<String> {
    let (prefix, path) = (forwarding.strip_prefix.as_ref()?, head.uri.path());
    let is_bare = path.matches('/').count() == prefix.0.matches('/').count();
    let query = head.uri.query().map_or(String::new(), |query| format!("?{query}"));
    // A default nginx would answer a longer redirect with a 502.
    let fits = path.len() + query.len() < 3700;
    (is_bare
        && fits
        && forwarding.rewrite_redirects
        && matches!(head.method, Method::GET | Method::HEAD))
    .then(|| format!("{path}/{query}"))
}

/// An address that is below `prefix` or `own_prefix` already is left alone: the app knows where it
/// is, or means one of Doorward's endpoints.
pub fn add_prefix_to_locations(
    headers: &mut HeaderMap,
    prefix: &str,
    own_prefix: &str,
    app: App<'_>,
    info: &RequestInfo,
) {
    for name in [header::LOCATION, header::CONTENT_LOCATION, header::REFRESH] {
        let Some(value) =
            headers.get(&name).and_then(|value| str::from_utf8(value.as_bytes()).ok())
        else {
            continue;
        };
        // `Refresh` is a delay, then `; url=` and the address.
        let start =
            if name == header::REFRESH { value.find('=').map_or(0, |at| at + 1) } else { 0 };
        let (before, url) = value.split_at(start);
        let Some((origin, path)) = split_own_url(url, app, info) else { continue };
        let added = if is_below(path, prefix) || is_below(path, own_prefix) { "" } else { prefix };
        if let Ok(value) = HeaderValue::try_from([before, &origin, added, path].concat()) {
            headers.insert(name, value);
        }
    }
}

/// The origin as the client must be given it, and the rest. `None` for a relative address, and for
/// one on another server.
fn split_own_url<'u>(url: &'u str, app: App<'_>, info: &RequestInfo) -> Option<(String, &'u str)> {
    let (scheme, rest) = match url.split_once("//") {
        Some((scheme @ ("http:" | "https:" | ""), rest)) => (scheme, rest),
        _ => return url.starts_with('/').then_some((String::new(), url)),
    };
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let host = Host::from_text(authority)?;
    // Without a port, two names are compared as if they had the same scheme.
    let is_same = |other: &Host| {
        host.name() == other.name() && host.port(info.scheme) == other.port(info.scheme)
    };
    if is_same(&info.host) {
        return Some((format!("{scheme}//{authority}"), path));
    }
    let is_upstream = match &app.upstream.address {
        Address::Http(origin) | Address::H2c(origin) | Address::Https(origin, _) => {
            let scheme = if scheme == "https:" { Scheme::Https } else { Scheme::Http };
            host.name() == origin.host && host.port(scheme) == origin.port
        }
        Address::Unix(_) => false,
    };
    (is_upstream || app.send_host.is_some_and(is_same)).then(|| (info.origin().to_string(), path))
}
