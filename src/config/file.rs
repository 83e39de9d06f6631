//! The top level of the file.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::accounts::AccountsFile;
use super::api_keys::{API_KEY_PROVIDER, ApiKeyFile, check_api_keys};
use super::app_cookie::AppCookieFile;
use super::assertion::AssertionFile;
use super::branding::BrandingFile;
use super::cases::TestFile;
use super::checker::Checker;
use super::condition::{ConditionFile, NamesInScope, check_roles};
use super::forward_auth::Front;
use super::forwarding::Upstreams;
use super::grants::check_needs;
use super::headers::{HeadersFile, SettableName, check_headers, check_passed, over_defaults};
use super::hosts::is_below;
use super::limits::LimitsFile;
use super::log::LogConfig;
use super::mail::MailFile;
use super::provider::{ProviderFile, Site, check_providers};
use super::report::Report;
use super::routes::{ConsoleFile, RequirementFile, RouteFile, Rules};
use super::session::SessionFile;
use super::settings::Config;
use super::tls::TlsFile;
use super::tokens::{TokensFile, assign_apps};
use super::upstream::{UpstreamSource, check_upstream};
use super::values::{Listen, Network, PlainPath, PublicUrl};
use super::yaml::{At, List, Ordered, Parsed, Place};
use crate::request::Origin;

pub const LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 4180);
pub const PREFIX: &str = "/_auth";

/// Doorward's configuration.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a map of settings, starting with `public_url: …`")]
pub struct ConfigFile {
    /// The address that people open in their browser, and where they sign in. It may have a path.
    public_url: Parsed<PublicUrl>,
    /// The app, for every route that names no other.
    upstream: Option<UpstreamSource>,
    /// Where to accept connections. Default: `0.0.0.0:4180`.
    listen: Option<Parsed<Listen>>,
    /// Serve HTTPS, with certificates from files or from an ACME authority.
    tls: Option<At<TlsFile>>,
    /// Threads that serve requests. Default: as many as the CPU quota allows.
    workers: Option<NonZeroU16>,
    /// Client connections at one time. Default: `20000`.
    max_connections: Option<NonZeroU32>,
    /// Limits on clients' connections.
    #[serde(default)]
    limits: LimitsFile,
    /// Where Doorward's own endpoints live. Default: `/_auth`.
    prefix: Option<At<Parsed<PlainPath>>>,
    /// Networks whose `X-Forwarded-*` headers are believed.
    #[serde(default)]
    trusted_proxies: Vec<Parsed<Network>>,
    /// Other origins that may send writes that rely on the cookie.
    #[serde(default)]
    trusted_origins: Vec<Parsed<Origin>>,
    /// Answer this front proxy's checks at `<prefix>/auth`.
    forward_auth: Option<At<Front>>,
    /// A second port, for `/metrics`, `/healthz` and `/readyz`. Default: none.
    admin: Option<AdminFile>,
    /// What is logged, and how.
    #[serde(default)]
    log: LogConfig,
    /// Send OpenTelemetry traces to a collector. Default: off, unless `OTEL_EXPORTER_OTLP_ENDPOINT` is set.
    tracing: Option<super::tracing::TracingFile>,
    /// How sessions are kept.
    session: SessionFile,
    /// The ways to sign in.
    providers: Option<At<List<At<ProviderFile>>>>,
    /// Keys for programs.
    api_keys: Option<List<ApiKeyFile>>,
    /// Personal tokens and `doorward login`, with which programs act for a person. Default: off.
    tokens: Option<At<TokensFile>>,
    /// The database of people: local users, and blocks and added groups for the users of any provider.
    accounts: Option<At<AccountsFile>>,
    /// Pages for managing users and sessions, at `<prefix>/console`. Default: off.
    console: Option<ConsoleFile>,
    /// The server that sends links and codes.
    mail: Option<MailFile>,
    /// Named conditions, for use in rules and passed to the app.
    roles: Option<At<Ordered<String, At<ConditionFile>>>>,
    /// Checked, in order, on every route that is not `anyone`.
    require: Option<List<At<RequirementFile>>>,
    /// The first route that matches a request decides it. No match is a 403.
    routes: List<At<RouteFile>>,
    /// Headers for the app, added to the defaults. `null` drops one.
    #[serde(default)]
    headers: HeadersFile,
    /// Identity headers of other gateways that may reach the app as a client sent them. Default: none.
    pass_headers: Option<List<At<Parsed<SettableName>>>>,
    /// The JWT behind `{assertion}`.
    #[serde(default)]
    assertion: AssertionFile,
    /// Hands the identity to the app in the app's own session cookie.
    app_cookie: Option<AppCookieFile>,
    /// How Doorward's own pages and mails look.
    #[serde(default)]
    branding: BrandingFile,
    /// Requests and the decisions that they must get, run by `doorward check`.
    #[serde(default)]
    tests: Vec<At<TestFile>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct AdminFile {
    /// Where to accept connections. Nobody has to sign in there.
    listen: At<Parsed<Listen>>,
}

impl ConfigFile {
    pub fn check(self, checker: &mut Checker) -> Config {
        let PublicUrl(public_url, base_path) = self.public_url.0;
        if let Some(prefix) = self.prefix.as_ref().filter(|prefix| prefix.0.0 == "/") {
            checker.error(
                prefix.place,
                "the prefix cannot be /, which would hide the app; use one like /_auth",
            );
        }
        let prefix = self.prefix.map_or(PREFIX.into(), |prefix| prefix.value.0.0);
        let prefix =
            if is_below(&prefix, &base_path) { prefix } else { base_path.clone() + &prefix };
        let session = self.session.check(&public_url, &prefix, checker);

        let all_providers_known = self
            .providers
            .as_ref()
            .map_or(checker.is_whole_at_top(), |list| checker.is_whole(list.place));
        let providers = self.providers.map_or(Vec::new(), |list| list.value.0);
        let mut ids: Vec<_> = providers.iter().map(|provider| provider.id().to_owned()).collect();
        ids.extend(self.api_keys.as_ref().map(|_| API_KEY_PROVIDER.into()));
        if ids.is_empty() {
            checker.error(Place::default(), "`providers` is missing; add a way to sign in");
        }
        let ids = all_providers_known.then_some(&ids[..]);
        // A section with a mistake of its own is not reported as missing too.
        let [has_mail, has_accounts] = [self.mail.is_some(), self.accounts.is_some()]
            .map(|has| has || !checker.is_whole_at_top());
        let has_passwords =
            !all_providers_known || providers.iter().any(|provider| provider.is_password());
        let site = Site {
            public_url: &public_url,
            prefix: &prefix,
            cookie: &session.cookie,
            has_mail,
            has_accounts,
        };
        let introspecting = providers.iter().filter(|provider| provider.introspects());
        for second in introspecting.skip(1) {
            checker.error(
                second.place,
                "only one provider can have `introspect`: an opaque token names no issuer, so one provider would be shown the other's",
            );
        }
        let providers = check_providers(providers, &site, checker);

        if let Some(front) = &self.forward_auth
            && self.trusted_proxies.is_empty()
            && checker.is_whole_at_top()
        {
            checker.error(front.place, "checks are answered only for `trusted_proxies`; list the front proxy's address there");
        }

        let all_roles_known = self.roles.as_ref().is_none_or(|roles| checker.is_whole(roles.place));
        let scope = NamesInScope { providers: ids, roles: &[], all_roles_known, pattern: None };
        let roles =
            check_roles(self.roles.map_or(Vec::new(), |roles| roles.value.0), scope, checker);
        let scope = NamesInScope { roles: &roles, ..scope };
        let require = self.require.into_iter().flat_map(|list| list.0);
        let require = require.map(|file| file.value.check(file.place, scope, checker)).collect();

        let needs_own_upstream =
            self.upstream.is_none() && self.forward_auth.is_none() && checker.is_whole_at_top();
        let default = self.upstream.and_then(|source| check_upstream(source, checker));
        let mut upstreams = Upstreams { default, all: Vec::new() };
        let (mut routes, mut mcp_place) = (Vec::new(), None);
        for At { place, value: file } in self.routes.0 {
            let stranded = needs_own_upstream && !file.has_upstream();
            let own_mcp_place = file.place_of_mcp().unwrap_or(place);
            let route = file.check(scope, &mut upstreams, checker);
            if route.mcp.is_some() {
                mcp_place.get_or_insert(own_mcp_place);
            }
            if route.has_tool_rules() && self.forward_auth.is_some() {
                checker.error(
                    own_mcp_place,
                    "the tool is named in the body, which a front proxy's check leaves out; write `mcp: true`, or run Doorward as the proxy",
                );
            }
            if stranded && route.admits_some() {
                checker.error(
                    place,
                    "this route has no app to go to; set `upstream` here or at the top level",
                );
            }
            routes.push(route);
        }

        if self.tokens.is_some() {
            assign_apps(&mut routes);
        }
        let grants_place = self.tokens.as_ref().map(|tokens| tokens.place).or(mcp_place);

        let headers = over_defaults(check_headers(self.headers, checker));
        let all_headers = headers.iter().chain(routes.iter().flat_map(|route| &route.headers));
        let names: BTreeMap<_, _> =
            all_headers.map(|header| (header.name.to_string(), header.name.clone())).collect();

        let header_names: Vec<_> = names.into_values().collect();
        let passed = self.pass_headers.map_or(Vec::new(), |list| list.0);

        let listen = self.listen.map_or(LISTEN, |listen| listen.0.0);
        if let Some(admin) = self
            .admin
            .as_ref()
            .filter(|admin| admin.listen.0.0.port() == listen.port() && listen.port() != 0)
        {
            checker.error(
                admin.listen.place,
                "this is the port of `listen`; choose another, such as 4181",
            );
        }

        let config = Config {
            tokens: self.tokens.map(|file| file.value.check(scope, checker)),
            has_mcp: mcp_place.is_some(),
            listen,
            admin: self.admin.map(|admin| admin.listen.0.0),
            console: self.console.map(|file| file.check(scope, checker)),
            branding: self.branding.check(checker),
            tests: self.tests.into_iter().map(|test| test.check(scope, checker)).collect(),
            text: None,
            trusted_proxies: self.trusted_proxies.into_iter().map(|network| network.0.0).collect(),
            trusted_origins: self.trusted_origins.into_iter().map(|origin| origin.0).collect(),
            tls: self.tls.map(|file| file.value.check(file.place, &public_url, listen, checker)),
            forward_auth: self.forward_auth.map(|front| front.value),
            workers: self.workers.map(|count| count.get().into()),
            max_connections: self.max_connections.map_or(20_000, |count| count.get() as usize),
            limits: self.limits.check(),
            api_keys: check_api_keys(self.api_keys.map_or(Vec::new(), |list| list.0), checker),
            accounts: self
                .accounts
                .and_then(|file| file.value.check(has_mail, has_passwords, checker)),
            mail: self.mail.and_then(|file| file.check(checker)),
            assertion: self.assertion.check(checker),
            app_cookie: self.app_cookie.map(|file| file.check(&session.cookie, checker)),
            warnings: Report::default(),
            log: self.log,
            tracing: self.tracing.map(|file| file.check()),
            pass_headers: check_passed(passed, &header_names, checker),
            header_names,
            headers,
            claims_in_use: std::mem::take(&mut checker.claims_in_use),
            rules: Arc::new(Rules { roles, require, routes }),
            public_url,
            base_path,
            prefix,
            session,
            providers,
            upstreams: upstreams.all,
        };
        // A mistake in the store or a provider would be reported a second time.
        if let Some(place) = grants_place
            && !checker.has_errors()
        {
            check_needs(&config, place, checker);
        }
        config
    }
}
