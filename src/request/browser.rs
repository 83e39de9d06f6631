//! What browsers reveal about why they sent a request.

use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, header};
use url::Url;

use super::{Origin, RequestInfo, list_items};

const SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// Whether a person will see the answer as a page.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    match headers.get(SEC_FETCH_MODE) {
        Some(mode) => mode == "navigate",
        None => list_items(headers, header::ACCEPT)
            .any(|item| item.get(..9).is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/html"))),
    }
}

pub fn is_browser(headers: &HeaderMap) -> bool {
    headers.contains_key(SEC_FETCH_SITE)
        || headers
            .get(header::USER_AGENT)
            .is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
}

/// A WebSocket handshake counts: it is a GET, but the same-origin policy does not cover it.
pub fn is_write(head: &Parts) -> bool {
    !matches!(head.method, Method::GET | Method::HEAD | Method::OPTIONS)
        || head.headers.contains_key(header::UPGRADE)
        // Front proxies leave `Upgrade` out of their checks.
        || head.headers.contains_key(header::SEC_WEBSOCKET_VERSION)
}

/// The method that a CORS preflight asks about, if the request is one.
pub fn preflight_method(head: &Parts) -> Option<&str> {
    let has = |name| head.headers.contains_key(name);
    let is_preflight =
        head.method == Method::OPTIONS && has(header::ORIGIN) && !has(header::UPGRADE);
    is_preflight
        .then(|| head.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)?.to_str().ok())
        .flatten()
}

/// Which page made the browser send a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Initiator {
    /// This origin, a trusted one, or the person at the address bar.
    Own,
    Foreign,
    /// Not a browser, or a GET from a browser on plain HTTP.
    Unknown,
}

impl Initiator {
    pub fn of(headers: &HeaderMap, info: &RequestInfo, trusted: &[Origin]) -> Self {
        let origins =
            || headers.get_all(header::ORIGIN).iter().map(|value| origin(value.as_bytes()));
        let all_origins = |good: &dyn Fn(Origin) -> bool| {
            headers.contains_key(header::ORIGIN) && origins().all(|origin| origin.is_some_and(good))
        };
        let own = if headers.contains_key(SEC_FETCH_SITE) {
            headers
                .get_all(SEC_FETCH_SITE)
                .iter()
                .all(|site| site == "same-origin" || site == "none")
        } else if headers.contains_key(header::ORIGIN) {
            all_origins(&|origin| origin == info.origin())
        } else {
            // A page can hide its address but not fake another's, so Referer can only vouch.
            let referer = headers.get(header::REFERER).and_then(|value| origin(value.as_bytes()));
            return if referer == Some(info.origin()) { Self::Own } else { Self::Unknown };
        };
        if own || all_origins(&|origin| trusted.contains(&origin)) {
            Self::Own
        } else {
            Self::Foreign
        }
    }
}

fn origin(url: &[u8]) -> Option<Origin> {
    Origin::of(&Url::parse(str::from_utf8(url).ok()?).ok()?)
}
