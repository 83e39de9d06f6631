//! `session`: how long a sign-in lasts, and the cookie that carries it.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::placeholders::is_host;
use super::store::StoreConfig;
use super::values::{Id, PlainPath, SecretSource, Span};
use super::yaml::{At, List, Parsed};
use crate::request::{HostPattern, Origin, Scheme};
use crate::secret::Secret;

const DAY: u64 = 86_400;

pub struct SessionConfig {
    pub secrets: Vec<Secret>,
    pub store: StoreConfig,
    pub lifetime: Duration,
    pub idle_timeout: Duration,
    /// The extra claims to keep. None keeps all.
    pub claims: Option<Vec<String>>,
    pub cookie: CookieConfig,
}

#[derive(Clone, Debug)]
pub struct CookieConfig {
    /// `__Host-`, `__Secure-` or nothing.
    pub prefix: &'static str,
    pub base_name: String,
    pub domain: Option<String>,
    pub path: String,
    pub secure: bool,
    pub same_site: SameSite,
    pub partitioned: bool,
    pub priority: Option<Priority>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SameSite {
    #[default]
    Lax,
    Strict,
    None,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Priority {
    Low,
    Medium,
    High,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SessionFile {
    /// Secrets of 32 bytes or more, from `doorward secret`. The first seals and all open.
    secrets: List<SecretSource>,
    /// `cookie`, the default, or `memory`, `sqlite:PATH`, `postgres://…`, `redis://…`, `rediss://…`.
    store: Option<SecretSource>,
    /// How long a session lasts at most. Default: `7d`.
    lifetime: Option<At<Parsed<Span>>>,
    /// How long a session lasts without a request. Default: `24h`.
    idle_timeout: Option<Parsed<Span>>,
    /// Keep only these claims, besides those that rules and headers read. Default: keep all.
    claims: Option<Vec<String>>,
    /// The session cookie's name and attributes.
    #[serde(default)]
    cookie: CookieFile,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
struct CookieFile {
    /// A secure cookie gets `__Host-` or `__Secure-` in front of this. Default: `doorward`.
    name: Option<At<Parsed<Id>>>,
    /// Shares the cookie with every host below this domain. Default: the host of `public_url` alone.
    domain: Option<At<String>>,
    /// Limits the cookie to this path, which must cover `prefix`. Default: `/`.
    path: Option<At<Parsed<PlainPath>>>,
    /// Send it over HTTPS only. Default: whether `public_url` is https.
    secure: Option<At<bool>>,
    /// When other sites may cause it to be sent. Default: `lax`.
    same_site: At<SameSite>,
    /// Keep one cookie for each site that embeds the app (CHIPS).
    partitioned: At<bool>,
    /// Which cookies Chromium drops last when it has too many.
    priority: Option<Priority>,
}

impl SessionFile {
    pub fn check(self, public_url: &Origin, prefix: &str, checker: &mut Checker) -> SessionConfig {
        let secrets = checker.long_secrets(self.secrets.0, "a session secret");
        if let Some(lifetime) =
            self.lifetime.as_ref().filter(|lifetime| lifetime.0.0.as_secs() > 400 * DAY)
        {
            checker.error(
                lifetime.place,
                "browsers keep a cookie for 400 days at most; use 400d or less",
            );
        }
        SessionConfig {
            secrets,
            store: self
                .store
                .and_then(|source| StoreConfig::check(source, checker))
                .unwrap_or(StoreConfig::Cookie),
            lifetime: Span::or_secs(self.lifetime.map(|lifetime| lifetime.value), 7 * DAY),
            idle_timeout: Span::or_secs(self.idle_timeout, DAY),
            claims: self.claims,
            cookie: self.cookie.check(public_url, prefix, checker),
        }
    }
}

impl CookieFile {
    /// Refuses what browsers would drop without a word (RFC 6265bis §5.7).
    fn check(self, public_url: &Origin, endpoints: &str, checker: &mut Checker) -> CookieConfig {
        let https = public_url.scheme == Scheme::Https;
        let secure = self.secure.as_ref().map_or(https, |secure| secure.value);
        if let Some(given) = self.secure
            && secure != https
        {
            if https {
                checker.error(
                    given.place,
                    "with an https `public_url` the cookie is always secure; remove this key",
                );
            } else if !public_url.is_loopback() {
                checker.error(
                    given.place,
                    "browsers reject a secure cookie from http; use an https `public_url`",
                );
            }
        }
        if !secure && *self.same_site == SameSite::None {
            checker.error(self.same_site.place, "browsers reject `same_site: none` on a cookie that is not secure; use an https `public_url`");
        }
        if !secure && *self.partitioned {
            checker.error(self.partitioned.place, "browsers reject `partitioned` on a cookie that is not secure; use an https `public_url`");
        }

        let domain = self
            .domain
            .and_then(|domain| checker.take(domain.place, cookie_domain(&domain, public_url)));
        let path = self.path.as_ref().map_or("/", |path| &path.0.0).to_owned();
        if let Some(given) = self.path
            && path != "/"
            && !format!("{endpoints}/").starts_with(&format!("{path}/"))
        {
            checker.error(
                given.place,
                format!("the cookie must reach Doorward's endpoints; set `prefix: {path}/_auth`"),
            );
        }

        let strongest = match (secure, domain.is_none() && path == "/") {
            (true, true) => "__Host-",
            (true, false) => "__Secure-",
            (false, _) => "",
        };
        let (prefix, base_name) = match &self.name {
            None => (strongest, "doorward"),
            Some(name) => match split_cookie_prefix(&name.0.0) {
                ("", base) => (strongest, base),
                (given, base) => {
                    if !secure || base.is_empty() || given == "__Host-" && strongest != given {
                        let message = "browsers reject this name: __Secure- needs https, and __Host- also needs no domain or path; leave the prefix out";
                        checker.error(name.place, message);
                    }
                    (given, base)
                }
            },
        };
        let (same_site, partitioned) = (*self.same_site, *self.partitioned);
        CookieConfig {
            prefix,
            base_name: base_name.into(),
            domain,
            path,
            secure,
            same_site,
            partitioned,
            priority: self.priority,
        }
    }
}

impl SessionConfig {
    /// How long after the last noted activity the next one is noted.
    pub fn activity_step(&self, at_most: Duration) -> Duration {
        (self.idle_timeout / 10).min(at_most)
    }
}

impl CookieConfig {
    /// Whether `domain` shares the cookie with this host.
    pub fn is_shared_with(&self, host: &str) -> bool {
        self.domain.as_ref().is_some_and(|domain| is_in_domain(host, domain))
    }
}

/// Browsers match the prefixes without case.
pub fn split_cookie_prefix(name: &str) -> (&'static str, &str) {
    let found = ["__Host-", "__Secure-"].into_iter().find(|prefix| {
        name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    });
    found.map_or(("", name), |prefix| (prefix, &name[prefix.len()..]))
}

fn cookie_domain(text: &str, public_url: &Origin) -> Result<String, String> {
    match text.trim().trim_start_matches('.').parse()? {
        HostPattern::Exact(domain) if !domain.contains('.') => {
            Err("browsers reject a cookie for a top-level name; use one like example.com".into())
        }
        HostPattern::Exact(domain)
            if is_in_domain(&public_url.host, &domain)
                || is_host(&public_url.host)
                || is_host(&domain) =>
        {
            Ok(domain)
        }
        _ => Err(format!(
            "browsers reject this: the domain must be {} or a parent of it, without *",
            public_url.host
        )),
    }
}

pub fn is_in_domain(host: &str, domain: &str) -> bool {
    host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}
