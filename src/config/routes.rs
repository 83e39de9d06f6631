//! `routes` and `require`.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::str::FromStr;
use std::sync::Arc;

use http::Method;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use super::app::AppName;
use super::checker::Checker;
use super::condition::{NamesInScope, Role};
use super::forwarding::{Forwarding, Size, UpgradeName, Upstreams, check_prefix};
use super::headers::{Header, HeadersFile, check_headers};
use super::limits::RateLimit;
use super::mcp::{Mcp, McpFile};
use super::pattern::Pattern;
use super::rule::{Allow, AllowFile, OnDenyFile, Rule, rule};
use super::upstream::{UpstreamSource, check_upstream};
use super::values::{Network, PlainPath, Span};
use super::yaml::{At, List, Parsed, Place, did_you_mean};
use crate::request::{Host, HostPattern};

pub struct Rules {
    pub roles: Vec<Arc<Role>>,
    pub require: Vec<Rule>,
    pub routes: Vec<Route>,
}

/// Empty `methods`, `hosts` or `from` put no limit on the route.
#[derive(Debug)]
pub struct Route {
    pub rule: Rule,
    pub app: Option<AppName>,
    /// The title of the app that it is part of. It is set only if the config has `tokens`.
    pub part_of: Option<String>,
    pub mcp: Option<Mcp>,
    pub pattern: Pattern,
    pub methods: Vec<Method>,
    pub hosts: Vec<HostPattern>,
    pub from: Vec<IpNet>,
    pub rate_limit: Option<RateLimit>,
    /// A hash of what the route matches and its limit, under which its counts outlast a reload.
    pub fingerprint: u64,
    pub api: bool,
    pub cross_origin: bool,
    pub cors_preflight: bool,
    pub forwarding: Forwarding,
    pub headers: Vec<Header>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a route, like { path: /**, allow: authenticated }")]
pub struct RouteFile {
    /// Shown in the log and to callers who are refused. Default: the path.
    name: Option<String>,
    /// Names the app for people: on the launcher, and on the sign-in and denied pages.
    title: Option<At<String>>,
    /// An SVG, PNG, JPEG, WebP or GIF file of up to 256 KiB, shown with the title.
    icon: Option<At<String>>,
    /// A pattern of literal segments, `*`, `{name}`, `*.css` and a final `**`.
    path: Parsed<Pattern>,
    /// Limits the route to these methods. `GET` covers `HEAD`.
    methods: Option<List<Parsed<MethodName>>>,
    /// Limits the route to these hosts: `app.example.com` or `*.example.com`.
    hosts: Option<List<Parsed<HostPattern>>>,
    /// Limits the route to clients in these networks.
    from: Option<List<Parsed<Network>>>,
    /// Who gets in.
    allow: AllowFile,
    /// What a refused page navigation gets instead of the 403 page.
    on_deny: Option<OnDenyFile>,
    /// The most requests in a time, such as `60/1m`, for each user, or for each client among visitors. Default: no limit.
    rate_limit: Option<Parsed<RateLimit>>,
    /// Never redirect, and always answer in JSON.
    #[serde(default)]
    api: bool,
    /// The app is an MCP server, whose clients sign in by OAuth: `true`, or a map with `tools`.
    mcp: Option<McpFile>,
    /// Let other origins send writes and WebSocket handshakes that rely on the cookie.
    #[serde(default)]
    cross_origin: bool,
    /// Let CORS preflights through to the app, without an identity.
    #[serde(default)]
    cors_preflight: bool,
    /// The app for this route. Default: the top-level `upstream`.
    upstream: Option<UpstreamSource>,
    /// Takes this off the start of the path before the app sees it.
    strip_prefix: Option<At<Parsed<PlainPath>>>,
    /// With `strip_prefix`, keep browsers below the prefix by adding it to the app's redirects. Default: `true`.
    rewrite_redirects: Option<bool>,
    /// The `Host` header to send. Default: as the upstream says, else the client's.
    send_host: Option<Parsed<Host>>,
    /// Replaces the upstream's `connect_timeout`.
    connect_timeout: Option<Parsed<Span>>,
    /// Replaces the upstream's `response_timeout`.
    response_timeout: Option<Parsed<Span>>,
    /// The largest request body, such as `10MiB`. Default: no limit, and `4MiB` with `mcp`.
    max_body: Option<Parsed<Size>>,
    /// Protocols that a request may upgrade to besides WebSocket, such as `SPDY/3.1`. Default: none.
    upgrades: Option<List<Parsed<UpgradeName>>>,
    /// Headers for this route, on top of the top-level `headers`.
    #[serde(default)]
    headers: HeadersFile,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RequirementFile {
    /// Shown in the log and to callers who are refused. Default: `require`.
    name: Option<String>,
    /// Who passes.
    allow: AllowFile,
    /// What a refused page navigation gets instead of the 403 page.
    on_deny: Option<OnDenyFile>,
}

impl Rules {
    /// Whether any rule or role asks how long ago the sign-in was.
    pub fn depend_on_time(&self) -> bool {
        let mut rules = self.require.iter().chain(self.routes.iter().flat_map(Route::rules));
        rules.any(|rule| matches!(&rule.allow, Allow::If(condition) if condition.depends_on_time()))
            || self.roles.iter().any(|role| role.condition.depends_on_time())
    }
}

impl Route {
    /// Whether it names the host in a way that asks for sessions there. A wildcard on a route that asks
    /// for no sign-in may cover names that others control, such as users' pages.
    pub fn takes_sessions_on(&self, host: &str) -> bool {
        let asks_for_sign_in = !matches!(self.rule.allow, Allow::Anyone | Allow::Nobody);
        self.hosts.iter().any(|pattern| {
            pattern.matches(host) && (asks_for_sign_in || matches!(pattern, HostPattern::Exact(_)))
        })
    }

    pub fn is_on(&self, host: &str) -> bool {
        self.hosts.is_empty() || self.hosts.iter().any(|pattern| pattern.matches(host))
    }

    /// Its own rule, and then those for its tools.
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        [&self.rule]
            .into_iter()
            .chain(self.mcp.iter().flat_map(|mcp| &mcp.tools).map(|tool| &tool.rule))
    }

    pub fn has_tool_rules(&self) -> bool {
        self.mcp.as_ref().is_some_and(|mcp| !mcp.tools.is_empty())
    }
    pub fn admits_some(&self) -> bool {
        !matches!(self.rule.allow, Allow::Nobody)
    }
}

impl RouteFile {
    pub fn place_of_mcp(&self) -> Option<Place> {
        self.mcp.as_ref().map(|mcp| mcp.place)
    }
    pub fn has_upstream(&self) -> bool {
        self.upstream.is_some()
    }

    pub fn check(
        self,
        scope: NamesInScope<'_>,
        upstreams: &mut Upstreams,
        checker: &mut Checker,
    ) -> Route {
        let pattern = self.path.0;
        let name = self.name.unwrap_or_else(|| pattern.text.clone());
        let scope = NamesInScope { pattern: Some(&pattern), ..scope };
        let rule = rule(name, self.allow, self.on_deny, scope, checker);
        let mcp = self.mcp.and_then(|file| Mcp::check(file, &pattern, scope, checker));
        let mut methods: Vec<_> =
            List::values(self.methods).into_iter().map(|name| name.0).collect();
        if methods.contains(&Method::GET) {
            methods.push(Method::HEAD);
        }
        let own = self.upstream.map(|source| check_upstream(source, checker));
        let (upstream, its_host) = own.unwrap_or_else(|| upstreams.default.clone()).unzip();
        let forwarding = Forwarding {
            upstream: upstream.map(|mut upstream| {
                upstream.connect_timeout =
                    self.connect_timeout.map_or(upstream.connect_timeout, |span| span.0.0);
                upstream.response_timeout =
                    self.response_timeout.map_or(upstream.response_timeout, |span| span.0.0);
                upstreams.index_of(upstream)
            }),
            send_host: self.send_host.map(|host| host.0).or(its_host.flatten()),
            strip_prefix: self.strip_prefix.and_then(|prefix| {
                checker.take(prefix.place, check_prefix(prefix.value.0, &pattern))
            }),
            rewrite_redirects: self.rewrite_redirects.unwrap_or(true),
            max_body: self.max_body.map(|size| size.0.0),
            upgrades: List::values(self.upgrades).into_iter().map(|name| name.0).collect(),
        };
        let hosts = List::values(self.hosts);
        let from: Vec<_> = List::values(self.from).into_iter().map(|network| network.0).collect();
        let rate_limit = self.rate_limit.map(|limit| limit.0);
        Route {
            fingerprint: BuildHasherDefault::<DefaultHasher>::new().hash_one((
                &pattern.text,
                &methods,
                &hosts,
                &from,
                rate_limit,
            )),
            rate_limit,
            rule,
            app: AppName::check(self.title, self.icon, checker),
            forwarding,
            cors_preflight: self.cors_preflight,
            pattern,
            methods,
            hosts,
            from,
            api: self.api || mcp.is_some(),
            part_of: None,
            mcp,
            cross_origin: self.cross_origin,

            headers: check_headers(self.headers, checker),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ConsoleFile {
    /// Who may use it. They must pass `require` too.
    allow: AllowFile,
}

impl ConsoleFile {
    pub fn check(self, scope: NamesInScope<'_>, checker: &mut Checker) -> Rule {
        let (place, rule) =
            (self.allow.place, rule("console".into(), self.allow, None, scope, checker));
        if !matches!(&rule.allow, Allow::If(condition) if condition.names_someone()) {
            checker.error(place, "the console can give anyone any access, so `allow` takes a condition that says who, like { groups: [admins] }");
        }
        rule
    }
}

impl RequirementFile {
    pub fn check(self, place: Place, scope: NamesInScope<'_>, checker: &mut Checker) -> Rule {
        let rule =
            rule(self.name.unwrap_or("require".into()), self.allow, self.on_deny, scope, checker);
        if !matches!(rule.allow, Allow::If(_)) {
            checker.error(
                place,
                "`allow` under `require` takes a condition, like { groups: [staff] }",
            );
        }
        rule
    }
}

/// A registered method. A misspelled one would match nothing, and the request would fall through
/// to a later route that may be more open.
pub struct MethodName(pub Method);

impl FromStr for MethodName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const KNOWN: &str = "get head post put patch delete options trace query propfind proppatch mkcol copy \
            move lock unlock report search mkcalendar acl bind unbind rebind link unlink merge checkin checkout \
            uncheckout label mkactivity mkworkspace update purge ban";
        let known = KNOWN.split(' ').any(|name| name.eq_ignore_ascii_case(text));
        match text.to_ascii_uppercase().parse() {
            Ok(method) if known => Ok(Self(method)),
            _ => Err(format!("unknown method; {}", did_you_mean(text, KNOWN.split(' ')))),
        }
    }
}
