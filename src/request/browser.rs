//! What browsers reveal about why they sent a request.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use url::Url;

use super::{Origin, RequestInfo, list_items};

const SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// Whether a person will see the answer as a page.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    let accepts_html = || {
        list_items(headers, header::ACCEPT)
            .any(|item| item.get(..9).is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/html")))
    };
    match headers.get(SEC_FETCH_MODE) {
        Some(mode) if mode == "navigate" => true,
        // A service worker that passes a page load on changes its mode, and keeps these two.
        Some(_) => headers.contains_key(header::UPGRADE_INSECURE_REQUESTS) && accepts_html(),
        None => accepts_html(),
    }
}

/// Some WebDAV clients call themselves Mozilla too.
pub fn is_browser(head: &Parts) -> bool {
    let agent = head.headers.get(header::USER_AGENT);
    head.headers.contains_key(SEC_FETCH_SITE)
        || head.method != "PROPFIND"
            && agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
}

/// Whether nothing but its `Accept` header suggests that a person will see the answer.
pub fn is_program(head: &Parts) -> bool {
    !is_browser(head) && !head.headers.contains_key(SEC_FETCH_MODE)
}

/// Front proxies leave `Upgrade` out of their checks.
pub fn is_upgrade(head: &Parts) -> bool {
    head.headers.contains_key(header::UPGRADE)
        || head.headers.contains_key(header::SEC_WEBSOCKET_VERSION)
}

/// A WebSocket handshake counts: it is a GET, but the same-origin policy does not cover it.
pub fn is_write(head: &Parts) -> bool {
    !matches!(head.method, Method::GET | Method::HEAD | Method::OPTIONS) || is_upgrade(head)
}

/// The method that a CORS preflight asks about, if the request is one.
pub fn preflight_method(head: &Parts) -> Option<&str> {
    if head.method != Method::OPTIONS
        || !head.headers.contains_key(header::ORIGIN)
        || is_upgrade(head)
    {
        return None;
    }
    let asked = head.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)?;
    Method::from_bytes(asked.as_bytes()).ok()?;
    asked.to_str().ok()
}

/// Which page made the browser send a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Initiator {
    /// A page of the request's own origin, or the person at the address bar.
    SameOrigin,
    /// Another origin. It is `None` if `Origin` is missing, `null`, or has different values.
    CrossOrigin(Option<Origin>),
    /// The `Origin` differs from `Host`, and the browser says no more, as on plain HTTP.
    OtherThanHost(Origin),
    /// Not a browser, or a GET from a browser on plain HTTP.
    Unknown,
}

impl Initiator {
    pub fn of(headers: &HeaderMap, info: &RequestInfo) -> Self {
        if headers.contains_key(SEC_FETCH_SITE) {
            let is_own = |site: &HeaderValue| site == "same-origin" || site == "none";
            if headers.get_all(SEC_FETCH_SITE).iter().all(is_own) {
                return Self::SameOrigin;
            }
            return Self::CrossOrigin(stated_origin(headers));
        }
        if headers.contains_key(header::ORIGIN) {
            return match stated_origin(headers) {
                Some(origin) if info.is_at(&origin) => Self::SameOrigin,
                Some(origin) => Self::OtherThanHost(origin),
                None => Self::CrossOrigin(None),
            };
        }
        // A page can hide its address but not fake another's. So Referer can show that a request
        // is from this origin, and its absence shows nothing.
        match headers.get(header::REFERER).and_then(|value| origin(value.as_bytes())) {
            Some(origin) if info.is_at(&origin) => Self::SameOrigin,
            _ => Self::Unknown,
        }
    }
}

/// `None` if `Origin` is missing, `null`, or has different values.
pub fn stated_origin(headers: &HeaderMap) -> Option<Origin> {
    let mut origins = headers.get_all(header::ORIGIN).iter().map(|value| origin(value.as_bytes()));
    let first = origins.next()??;
    origins.all(|other| other.as_ref() == Some(&first)).then_some(first)
}

fn origin(url: &[u8]) -> Option<Origin> {
    Origin::of(&Url::parse(str::from_utf8(url).ok()?).ok()?)
}
