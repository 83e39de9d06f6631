//! A route's `mcp`: its rules for tools, and the URLs at which it is an OAuth resource.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;

use super::checker::Checker;
use super::condition::Scope;
use super::hosts::is_below;
use super::pattern::{Pattern, glob_matches};
use super::routes::{Allow, AllowFile, Route, Rule, rule};
use super::settings::Config;
use super::values::PlainPath;
use super::yaml::{At, List, Parsed, ShortOr};
use crate::request::{HostPattern, Origin};

/// RFC 8414 §3.1. The issuer's path follows it.
pub const SERVER_METADATA: &str = "/.well-known/oauth-authorization-server";
/// RFC 9728 §3.1. The resource's path follows it.
pub const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource";

#[derive(Debug)]
pub struct Mcp {
    /// Empty if every tool may be called. Otherwise the last one refuses every name.
    pub tools: Vec<ToolRule>,
}

#[derive(Debug)]
pub struct ToolRule {
    /// For each name, the texts around its `*` signs.
    pub names: Vec<Vec<String>>,
    pub rule: Rule,
}

/// The URL of an MCP server, which an access token is bound to (RFC 8707). Part of a stored grant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resource {
    pub origin: String,
    pub host: String,
    /// As browsers have it, without a final slash.
    pub path: String,
}

pub type McpFile = At<ShortOr<Parsed<Switch>, McpKeys>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct McpKeys {
    /// The first rule that matches a tool decides who may call it. No match is a refusal.
    tools: List<ToolFile>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a rule, like { name: \"get_*\", allow: authenticated }")]
struct ToolFile {
    /// The tool's name. A `*` stands for any text.
    name: List<String>,
    /// Who may call it, of those whom the route admits.
    allow: AllowFile,
}

pub struct Switch(bool);

impl FromStr for Switch {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "true" | "yes" | "on" => Ok(Self(true)),
            "false" | "no" | "off" => Ok(Self(false)),
            _ => Err("expected true, false, or a map with `tools`"),
        }
    }
}

impl Mcp {
    pub fn check(
        file: McpFile,
        pattern: &Pattern,
        scope: Scope<'_>,
        checker: &mut Checker,
    ) -> Option<Self> {
        let files = match file.value {
            ShortOr::Short(Parsed(Switch(false))) => return None,
            ShortOr::Short(Parsed(Switch(true))) => Vec::new(),
            ShortOr::Long(keys) => keys.tools.0,
        };
        if plain_path(&pattern.folder()).is_none() {
            checker.error(
                file.place,
                "the path of an MCP server has only letters, digits and - _ . ~ between slashes",
            );
        }
        let tool_rule = |ToolFile { name: List(names), allow }| ToolRule {
            rule: rule(format!("tool {}", names.join(", ")), allow, None, scope, checker),
            names: names.iter().map(|name| name.split('*').map(From::from).collect()).collect(),
        };
        let mut tools: Vec<_> = files.into_iter().map(tool_rule).collect();
        if !tools.is_empty() {
            tools.push(ToolRule {
                names: vec![vec![String::new(); 2]],
                rule: Rule {
                    name: "tool with no rule".into(),
                    allow: Allow::Nobody,
                    on_deny: None,
                },
            });
        }
        Some(Self { tools })
    }
}

impl ToolRule {
    /// `spell` is applied to both sides before they are compared.
    pub fn matches(&self, tool: &str, spell: impl Fn(&str) -> String) -> bool {
        let tool = spell(tool);
        self.names.iter().any(|parts| {
            match &parts.iter().map(|part| spell(part)).collect::<Vec<_>>()[..] {
                [whole] => *whole == tool,
                parts => glob_matches(parts, &tool),
            }
        })
    }
}

impl std::fmt::Display for Resource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.origin, self.path)
    }
}

/// Without its final slash. `None` for a path that apps could read in several ways.
fn plain_path(path: &str) -> Option<String> {
    match path {
        "" | "/" => Some(String::new()),
        _ => path.parse().ok().map(|PlainPath(path)| path),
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
