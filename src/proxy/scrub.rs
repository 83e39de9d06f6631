//! Removes what must not cross the gateway, in either direction.

use std::array;
use std::sync::Arc;

use foldhash::HashSet;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::fields::Fields;
use crate::config::Config;
use crate::request::{
    DESTINATION, WELL_KNOWN_IDENTITY_HEADERS, X_API_KEY, X_DOORWARD_TOKEN, X_FORWARDED_FOR,
    X_FORWARDED_HOST, X_FORWARDED_PREFIX, X_FORWARDED_PROTO, fold_header_name as fold, is_among,
    is_well_known_identity_header, list_items,
};
use crate::session::{Cookies, cookie_pairs};

/// Never taken from a client: apps let these replace the path or method that the rules saw.
/// `Proxy` becomes the `HTTP_PROXY` variable under CGI.
const OVERRIDES: [&str; 9] = [
    "x-original-url",
    "x-original-uri",
    "x-rewrite-url",
    "x-original-method",
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
    "x-request-id",
    "proxy",
];

/// Only a trusted proxy may send these. One that ends in `-` stands for every name that starts with it.
const FORWARDING: [&str; 3] = ["x-forwarded-", "forwarded", "x-real-ip"];

/// Doorward sets these from what a trusted proxy has said in them.
static SET_ANEW: [HeaderName; 3] = [X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO];

pub struct Scrubber {
    /// For each byte, whether a name that must be removed can start with it. That rules out most
    /// of a browser's headers at a glance.
    is_suspect_initial: [bool; 256],
    /// Folded names.
    forbidden: HashSet<Box<str>>,
    /// `pass_headers`.
    passed: Vec<HeaderName>,
    cookies: Arc<Cookies>,
}

impl Scrubber {
    pub fn new(config: &Config, cookies: Arc<Cookies>) -> Self {
        let names = config.header_names.iter().map(HeaderName::as_str).chain(OVERRIDES);
        let mut forbidden: HashSet<Box<str>> = names.map(|name| fold(name).into()).collect();
        // Django under ASGI looks for the header `Http-Name` when its setting says `HTTP_NAME`.
        let as_cgi = |name: &HeaderName| format!("http-{}", fold(name.as_str())).into();
        forbidden.extend(config.header_names.iter().map(as_cgi));
        let mut is_suspect_initial = array::from_fn(|byte| !(byte as u8).is_ascii_alphanumeric());
        let fixed = FORWARDING.iter().chain(WELL_KNOWN_IDENTITY_HEADERS).copied();
        for name in forbidden.iter().map(|name| &**name).chain(fixed) {
            is_suspect_initial[usize::from(name.as_bytes()[0])] = true;
        }
        Self { is_suspect_initial, forbidden, passed: config.pass_headers.clone(), cookies }
    }

    /// Passes on the client's fields that an app may get, and returns such cookies. `proxied` says
    /// whether the peer is a trusted proxy, and `has_prefix` whether Doorward sets `X-Forwarded-Prefix`.
    pub fn request<'h, F: Fields>(
        &'h self,
        headers: &'h HeaderMap,
        proxied: bool,
        has_prefix: bool,
        fields: &mut F,
    ) -> impl Iterator<Item = &'h [u8]> + use<'h, F> {
        let named = named_in_connection(headers);
        for (name, value) in headers {
            let is_set_anew = || {
                name == header::HOST
                    || name == header::COOKIE
                    || name == header::CONTENT_LENGTH
                    || proxied && SET_ANEW.contains(name)
                    || has_prefix && name == X_FORWARDED_PREFIX
            };
            if is_hop_by_hop(name) {
                let takes_trailers = || {
                    list_items(headers, header::TE)
                        .any(|item| item.eq_ignore_ascii_case(b"trailers"))
                };
                // Once, at the first of its fields.
                if name == header::TE
                    && headers.get(name).is_some_and(|first| std::ptr::eq(first, value))
                    && takes_trailers()
                {
                    fields.add(name, &HeaderValue::from_static("trailers"));
                }
            } else if !(is_set_anew()
                || name == header::EXPECT
                || named.contains(name)
                || self.is_forbidden(name.as_str(), proxied))
            {
                fields.add(name, value);
            }
        }
        let passes_cookies = !named.contains(&header::COOKIE);
        cookie_pairs(headers).filter(move |pair| passes_cookies && !self.cookies.is_own(pair))
    }

    /// Some servers merge trailers into the headers.
    pub fn trailers(&self, trailers: &mut HeaderMap) {
        remove(trailers, |name| {
            self.is_forbidden(name.as_str(), false)
                || [header::COOKIE, header::AUTHORIZATION, X_API_KEY, X_DOORWARD_TOKEN]
                    .contains(name)
                || name == header::HOST
                || name == DESTINATION
        });
    }

    pub fn response(&self, headers: &mut HeaderMap) {
        remove(headers, |_| false);
        let is_own = |line: &HeaderValue| self.cookies.is_own(line.as_bytes());
        if headers.get_all(header::SET_COOKIE).iter().any(is_own) {
            let kept: Vec<_> = headers
                .get_all(header::SET_COOKIE)
                .iter()
                .filter(|line| !is_own(line))
                .cloned()
                .collect();
            headers.remove(header::SET_COOKIE);
            headers.extend(kept.into_iter().map(|line| (header::SET_COOKIE, line)));
        }
    }

    pub fn is_forbidden(&self, name: &str, proxied: bool) -> bool {
        if name.bytes().next().is_some_and(|initial| !self.is_suspect_initial[usize::from(initial)])
        {
            return false;
        }
        let folded = fold(name);
        // A trusted proxy overwrites only the usual spelling, so any other came from its client.
        let forwarding = is_among(&folded, &FORWARDING);
        let is_untrusted =
            forwarding && !(proxied && folded == name) || is_well_known_identity_header(&folded);
        self.forbidden.contains(&*folded)
            || is_untrusted && !self.passed.iter().any(|passed| passed == name)
    }
}

/// Removes the hop-by-hop headers (RFC 9110 §7.6.1) and those that `unwanted` picks.
fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let picked = headers.keys().filter(|name| is_hop_by_hop(name) || unwanted(name));
    let mut names: Vec<_> = picked.cloned().collect();
    if names.contains(&header::CONNECTION) {
        names.extend(named_in_connection(headers));
    }
    for name in names {
        headers.remove(name);
    }
}

/// The further headers that a sender has declared to be hop-by-hop.
fn named_in_connection(headers: &HeaderMap) -> Vec<HeaderName> {
    if headers.get_all(header::CONNECTION).iter().all(|value| value == "keep-alive") {
        return Vec::new();
    }
    list_items(headers, header::CONNECTION)
        .filter_map(|item| HeaderName::from_bytes(item).ok())
        .collect()
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}
