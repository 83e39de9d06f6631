//! The `WWW-Authenticate` header of a 401, which tells a program how to get in.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, header};

use super::Gateway;
use crate::config::{RESOURCE_METADATA, Route};
use crate::request::{RequestInfo, is_browser};

pub enum Challenge {
    /// Beside `Bearer`. git and WebDAV clients send their password only when they are asked.
    Basic,
    /// In place of the plain `Bearer`, with the address of an MCP server's metadata (RFC 9728 §5.1).
    Mcp(HeaderValue),
}

impl Challenge {
    pub fn add_to(&self, headers: &mut HeaderMap) {
        match self {
            Self::Basic => {
                headers.append(
                    header::WWW_AUTHENTICATE,
                    HeaderValue::from_static("Basic realm=\"api\""),
                );
            }
            Self::Mcp(value) => {
                headers.insert(header::WWW_AUTHENTICATE, value.clone());
            }
        }
    }
}

impl Gateway {
    /// `None` for a browser, which would show a dialog.
    pub(super) fn basic_challenge(&self, head: &Parts) -> Option<Challenge> {
        let takes_basic = !self.config.api_keys.is_empty() || self.config.tokens.is_some();
        (takes_basic && !is_browser(head)).then_some(Challenge::Basic)
    }

    /// Strict clients demand that the resource is the very URL that they asked for (RFC 9728 §3.3).
    pub(super) fn mcp_challenge(
        &self,
        route: &Route,
        head: &Parts,
        info: &RequestInfo,
        sent_bad_token: bool,
    ) -> Option<Challenge> {
        let (config, origin) = (&self.config, self.config.public_origin(info));
        let mut path = config.public_path(&origin.host, head.uri.path());
        if config.mcp_routes_at(&origin.host, &path).is_empty() {
            path = config.public_path(&origin.host, &route.pattern.folder());
        }
        let path = if path == "/" { "" } else { &path };
        let error = if sent_bad_token { "error=\"invalid_token\", " } else { "" };
        let value =
            format!("Bearer {error}resource_metadata=\"{origin}{RESOURCE_METADATA}{path}\"");
        value.try_into().ok().map(Challenge::Mcp)
    }
}
