//! The hosts and paths at which a config is served.

use super::app::AppName;
use super::settings::Config;
use super::store::StoreConfig;
use super::tls::AcmeConfig;
use crate::request::{Host, HostPattern, Origin, RequestInfo};

/// Whether `path` is `folder` or below it.
pub fn is_below(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

impl Config {
    /// Whether the session cookie is sent to this host.
    pub fn cookie_reaches(&self, host: &str) -> bool {
        host == self.public_url.host || self.session.cookie.is_shared_with(host)
    }

    /// Whether the session cookie reaches this host, or a route names it. A client can send any
    /// `Host`, so nothing is signed for others and nobody is redirected there.
    pub fn is_own_host(&self, host: &str) -> bool {
        self.cookie_reaches(host) || self.names_host(host)
    }

    /// Whether this is the host of `public_url`, or one in a route's `hosts`.
    pub fn names_host(&self, host: &str) -> bool {
        let mut named = self.rules.routes.iter().flat_map(|route| &route.hosts);
        host == self.public_url.host || named.any(|pattern| pattern.matches(host))
    }

    /// Whether this gateway is reached at this origin.
    pub fn is_own_origin(&self, origin: &Origin) -> bool {
        origin.scheme == self.public_url.scheme
            && self.is_own_host(&origin.host)
            && self.has_own_port(origin)
    }

    /// Whether the port is that of `public_url`, the scheme's default, or that of a trusted origin.
    pub fn has_own_port(&self, origin: &Origin) -> bool {
        [self.public_url.port, origin.scheme.default_port()].contains(&origin.port)
            || self.trusted_origins.contains(origin)
    }

    /// The host as clients know it. A front proxy may send a name of its own for that of `public_url`.
    pub fn public_host<'a>(&'a self, host: &'a str) -> &'a str {
        if self.is_own_host(host) { host } else { &self.public_url.host }
    }

    /// The same for the whole origin of a request.
    pub fn public_origin(&self, request: &RequestInfo) -> Origin {
        let origin = request.origin();
        if self.is_own_origin(&origin) {
            return origin;
        }
        Origin { host: self.public_host(&origin.host).into(), ..self.public_url.clone() }
    }

    /// Whether Doorward answers this request itself, so that no route applies to it.
    pub fn answers_itself(&self, host: &Host, path: &str) -> bool {
        self.is_own_path(path) || self.has_grants() && self.is_oauth_metadata(&host.name(), path)
    }

    /// For a host that neither the cookie nor a hand-over reaches: says so, with the remedy.
    pub fn advice_for_unreached(&self, host: &str) -> String {
        let is_named = self.rules.routes.iter().any(|route| route.takes_sessions_on(host));
        let remedy = match (is_named, self.session.store == StoreConfig::Cookie) {
            (true, _) => "set `session.store`, such as sqlite:doorward.db",
            (false, true) => {
                "name it in a route's `hosts` and set `session.store`, such as sqlite:doorward.db"
            }
            (false, false) => "name it in a route's `hosts`",
        };
        format!(
            "the session cookie does not reach {host}; {remedy}, or share the cookie with `session.cookie.domain`"
        )
    }

    /// The host of `public_url`, and then those of the routes, each once.
    pub fn hosts(&self) -> Vec<HostPattern> {
        let (own, mut seen) =
            (HostPattern::Exact(self.public_url.host.clone()), std::collections::HashSet::new());
        let named = self.rules.routes.iter().flat_map(|route| &route.hosts);
        [&own].into_iter().chain(named).filter(|host| seen.insert(*host)).cloned().collect()
    }

    pub fn acme(&self) -> Option<&AcmeConfig> {
        self.tls.as_ref()?.acme.as_ref()
    }

    /// The hosts that get their certificate from the ACME authority.
    pub fn acme_hosts(&self) -> Vec<String> {
        let Some(tls) = self.tls.as_ref().filter(|tls| tls.acme.is_some()) else {
            return Vec::new();
        };
        let names = self
            .hosts()
            .into_iter()
            .filter(HostPattern::is_plain_name)
            .map(|host| host.to_string());
        names.filter(|host| !tls.files.iter().any(|pair| pair.covers(host))).collect()
    }

    pub fn redirect_http(&self) -> Option<std::net::SocketAddr> {
        self.tls.as_ref()?.redirect_http
    }

    /// The front page.
    pub fn home(&self) -> String {
        if self.base_path.is_empty() {
            self.session.cookie.path.clone()
        } else {
            format!("{}/", self.base_path)
        }
    }

    /// Whether the path of `public_url` applies on this host. A front proxy may send a name of its own.
    pub fn has_base_path(&self, host: &str) -> bool {
        host == self.public_url.host || !self.is_own_host(host)
    }

    /// A path as the browser has it, even if a front proxy has taken the path of `public_url` off.
    pub fn public_path(&self, host: &str, path: &str) -> String {
        if !self.has_base_path(host) || is_below(path, &self.base_path) {
            path.into()
        } else {
            [&self.base_path, path].concat()
        }
    }

    /// The app that an address belongs to: the first with a title whose path it is below, else any on its host.
    pub fn app_at(&self, host: &str, path: &str) -> Option<&AppName> {
        let named = self.rules.routes.iter().filter(|route| route.app.is_some());
        let mut on_host = named.filter(|route| route.is_on(host));
        let relative = path.strip_prefix(&self.base_path).unwrap_or(path);
        let by_path = on_host.clone().find(|route| {
            let folder = route.pattern.folder();
            is_below(path, &folder) || is_below(relative, &folder)
        });
        by_path.or_else(|| on_host.find(|route| !route.hosts.is_empty()))?.app.as_ref()
    }
}
