//! The URLs at which the `mcp` routes are OAuth resources.

use serde::{Deserialize, Serialize};
use url::Url;

use super::hosts::is_below;
use super::mcp::plain_path;
use super::pattern::Pattern;
use super::routes::Route;
use super::settings::Config;
use crate::request::{HostPattern, Origin};

/// RFC 8414 §3.1. The issuer's path follows it.
pub const SERVER_METADATA: &str = "/.well-known/oauth-authorization-server";
/// RFC 9728 §3.1. The resource's path follows it.
pub const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource";

/// The URL of an MCP server, which an access token is bound to (RFC 8707). Part of a stored grant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resource {
    pub origin: String,
    pub host: String,
    /// As browsers have it, without a final slash.
    pub path: String,
}

impl std::fmt::Display for Resource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.origin, self.path)
    }
}

impl Config {
    /// The `mcp` routes that match a path as browsers have it, for any method and client.
    pub fn mcp_routes_at(&self, host: &str, path: &str) -> Vec<&Route> {
        let Some(path) = plain_path(path) else { return Vec::new() };
        let mut spellings = vec![&*path];
        // A front proxy may take the path of `public_url` off.
        if !self.base_path.is_empty() && self.has_base_path(host) {
            if !is_below(&path, &self.base_path) {
                return Vec::new();
            }
            spellings.push(&path[self.base_path.len()..]);
        }
        let spellings: Vec<Pattern> =
            spellings.iter().flat_map(|path| format!("{path}/").parse()).collect();
        let serves = |route: &&Route| {
            route.mcp.is_some()
                && route.is_on(host)
                && spellings.iter().any(|path| route.pattern.covers(path))
        };
        self.rules.routes.iter().filter(serves).collect()
    }

    /// The MCP server that a client's `resource` parameter names, if it is one of this site's.
    pub fn mcp_resource(&self, text: &str) -> Option<Resource> {
        let url = Url::parse(text).ok()?;
        let origin = Origin::of(&url)?;
        let is_bare = url.query().is_none()
            && url.fragment().is_none()
            && url.username().is_empty()
            && url.password().is_none();
        if !is_bare
            || !self.is_own_origin(&origin)
            || self.mcp_routes_at(&origin.host, url.path()).is_empty()
        {
            return None;
        }
        Some(Resource {
            origin: origin.to_string(),
            host: origin.host,
            path: plain_path(url.path())?,
        })
    }

    /// For a client that sends no `resource`. `None` unless the site has exactly one MCP server.
    pub fn only_mcp_resource(&self) -> Option<Resource> {
        let routes: Vec<_> = self.rules.routes.iter().filter(|route| route.mcp.is_some()).collect();
        let [route] = routes[..] else { return None };
        let host = match &route.hosts[..] {
            [] => &self.public_url.host,
            [HostPattern::Exact(host)] => host,
            _ => return None,
        };
        let origin = Origin { host: host.clone(), ..self.public_url.clone() };
        self.mcp_resource(&format!("{origin}{}", self.public_path(host, &route.pattern.folder())))
    }

    /// Whether this is the address of OAuth metadata that Doorward serves in place of the app.
    pub fn is_oauth_metadata(&self, host: &str, path: &str) -> bool {
        if let Some(rest) = path.strip_prefix(SERVER_METADATA) {
            return self.has_grants()
                && rest == self.base_path
                && self.public_host(host) == self.public_url.host;
        }
        path.strip_prefix(RESOURCE_METADATA)
            .is_some_and(|rest| !self.mcp_routes_at(self.public_host(host), rest).is_empty())
    }
}
