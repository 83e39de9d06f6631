//! The second path that a WebDAV `COPY` or `MOVE` names (RFC 4918 §10.3).

use http::HeaderName;
use http::request::Parts;
use percent_encoding::{CONTROLS, percent_encode};

use super::{Fault, Host, Scheme, single};

pub const DESTINATION: HeaderName = HeaderName::from_static("destination");

/// Each of its readings is copied and looked up several times.
const MAX_LENGTH: usize = 8 * 1024;

#[derive(Clone)]
pub struct Destination {
    /// `None` if the header is a path.
    pub host: Option<Host>,
    /// Percent-encoded, and with any query.
    pub path: String,
}

impl Destination {
    /// `None` for other methods, and if the header is missing, which the app will refuse.
    pub fn of(head: &Parts) -> Result<Option<Self>, Fault> {
        let method = head.method.as_str();
        if !method.eq_ignore_ascii_case("COPY") && !method.eq_ignore_ascii_case("MOVE") {
            return Ok(None);
        }
        let Some(value) = single(&head.headers, &DESTINATION)? else { return Ok(None) };
        // Some clients leave names unencoded.
        let text = percent_encode(value.as_bytes(), CONTROLS).to_string();
        if text.len() > MAX_LENGTH {
            return Err(Fault::bad_request("The Destination header is over 8 KiB long."));
        }
        let unreadable =
            || Fault::bad_request("The Destination header must be a full URL or a path.");
        Self::parse(&text).map(Some).ok_or_else(unreadable)
    }

    /// A URL parser would resolve dot segments, which the rules must see in order to refuse them.
    fn parse(text: &str) -> Option<Self> {
        if text.starts_with('/') {
            return Some(Self { host: None, path: text.into() });
        }
        let (scheme, rest) = text.split_once("://")?;
        Scheme::parse(scheme.as_bytes())?;
        let (host, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
        // Some clients repeat the user name of the address that they were given.
        let host = match host.split_once('@') {
            Some((user, _)) if user.contains(['\\', '?', '#']) => return None,
            Some((_, host)) => host,
            None => host,
        };
        Some(Self { host: Some(Host::from_text(host)?), path: path.into() })
    }
}
