//! Turns oauth2-proxy's settings into a config. Where the two cannot say the same, the config lets
//! fewer in, and a note says so. No secret is copied: each becomes a variable.

mod access;
mod patterns;
mod provider;
mod routes;
mod session;
mod settings;

use serde_yaml::{Mapping, Value};
use url::Url;

pub use settings::Settings;

pub struct Imported {
    pub yaml: String,
    pub notes: String,
}

/// The settings that are still unread, and what the operator must be told.
struct Import {
    settings: Settings,
    to_do: Vec<String>,
    lost: Vec<String>,
}

macro_rules! map {
    ($($key:expr => $value:expr),* $(,)?) => {{
        let mut map = serde_yaml::Mapping::new();
        $(map.insert($key.into(), $value.into());)*
        map
    }};
}
use map;

pub fn convert(settings: Settings) -> Result<Imported, String> {
    let mut import = Import { settings, to_do: Vec::new(), lost: Vec::new() };
    if import.settings.text("alpha_config").is_some() {
        return Err("an alpha config cannot be imported, and without it the rules would be incomplete; give its settings as flags".into());
    }
    let mut config = Mapping::new();
    let (redirect_url, host) = import.addresses(&mut config)?;
    let upstreams = import.upstreams();
    let behind_proxy = import.fronts(&mut config, &upstreams);
    config.insert("session".into(), import.session(host.as_deref()).into());
    let kind = import.settings.text("provider").unwrap_or("google".into());
    let provider = import.provider(&kind, redirect_url);
    let takes_bearer = provider.entry.contains_key("bearer");
    let condition = import.condition(&kind).filter(|_| provider.is_understood);
    config.insert("providers".into(), vec![provider.entry].into());
    let headers = import.headers(provider.user, upstreams.is_empty());
    if takes_bearer && headers.contains_key("Authorization") {
        import.lose("skip_jwt_bearer_tokens", "such a caller has no ID token, so the app gets no Authorization header for it; `{access_token}` is its token");
    }
    config.insert("headers".into(), headers.into());
    config.extend(import.routes(&upstreams, condition, behind_proxy));

    // Doorward does what these options ask for without any setting.
    for key in [
        "code_challenge_method",
        "skip_provider_button",
        "cookie_csrf_per_request",
        "cookie_secure",
        "insecure_oidc_skip_nonce",
    ] {
        import.settings.text(key);
    }
    if !import.settings.switch("cookie_httponly", true) {
        import.lose("cookie_httponly", "scripts can never read the cookie");
    }
    let unread: Vec<_> = import.settings.rest().cloned().collect();
    unread.iter().for_each(|key| import.lose(key, instead_of(key)));
    let notes = import.notes();
    let comments: String =
        notes.lines().map(|line| format!("# {line}").trim_end().to_owned() + "\n").collect();
    let body = serde_yaml::to_string(&config).map_err(|error| error.to_string())?;
    Ok(Imported { yaml: format!("# Imported from oauth2-proxy.\n#\n{comments}{body}"), notes })
}

impl Import {
    /// Returns the callback's URL, and its host if that is known.
    fn addresses(&mut self, config: &mut Mapping) -> Result<(Value, Option<String>), String> {
        let prefix = self.settings.text("proxy_prefix").unwrap_or("/oauth2".into());
        let given =
            self.settings.text("redirect_url").unwrap_or_else(|| format!("{prefix}/callback"));
        let (public_url, callback, host) = if given.starts_with('/') {
            self.to_do.push("Set PUBLIC_URL to the address that people open.".into());
            ("${PUBLIC_URL}".into(), format!("${{PUBLIC_URL}}{}", plain(&given)), None)
        } else {
            let url = Url::parse(&given).map_err(|_| "redirect_url is not a URL")?;
            let given = if url.path() == "/" {
                format!("{}{prefix}/callback", given.trim_end_matches('/'))
            } else {
                given
            };
            (
                plain(&url.origin().ascii_serialization()),
                plain(&given),
                url.host_str().map(From::from),
            )
        };
        config.extend(map! { "public_url" => public_url, "prefix" => plain(&prefix) });

        let mut listen = self.settings.text("http_address").unwrap_or("127.0.0.1:4180".into());
        if let Some((cert, key)) =
            self.settings.text("tls_cert_file").zip(self.settings.text("tls_key_file"))
        {
            listen = self.settings.text("https_address").unwrap_or(":443".into());
            config
                .insert("tls".into(), map! { "cert" => plain(&cert), "key" => plain(&key) }.into());
        }
        config.insert("listen".into(), plain(listen.trim_start_matches("http://")).into());
        if let Some(address) = self.settings.text("metrics_address") {
            config.insert("admin".into(), map! { "listen" => plain(&address) }.into());
        }
        if !self.settings.switch("request_logging", true) {
            config.insert("log".into(), map! { "access" => false }.into());
        }
        self.to_do.push(format!(
            "Point probes at {prefix}/healthz and {prefix}/readyz, in place of /ping and /ready."
        ));
        Ok((callback.into(), host))
    }

    /// Returns whether oauth2-proxy took clients' addresses from a header.
    fn fronts(&mut self, config: &mut Mapping, upstreams: &[routes::Upstream]) -> bool {
        let behind_proxy = self.settings.switch("reverse_proxy", false);
        let mut proxies = if behind_proxy {
            networks(self.settings.list("trusted_proxy_ips"))
        } else {
            Vec::new()
        };
        if proxies.is_empty() && (behind_proxy || upstreams.is_empty()) {
            self.to_do.push(
                "Put your front proxy's address in `trusted_proxies`; only loopback is there now."
                    .into(),
            );
            proxies.push("127.0.0.1".into());
        }
        config.extend((!proxies.is_empty()).then(|| ("trusted_proxies".into(), proxies.into())));
        if upstreams.is_empty() {
            self.to_do.push("With no app to proxy to, this is forward-auth. Name your front in `forward_auth`, and set it up by its recipe in the docs.".into());
            self.to_do.push("If the front's checks have allowed_groups, allowed_emails or allowed_email_domains, move those into `routes`.".into());
            config.insert("forward_auth".into(), "nginx".into());
        }
        behind_proxy
    }

    /// Under forward-auth the app reads what the front copies from oauth2-proxy's answer.
    fn headers(&mut self, user: &str, forward_auth: bool) -> Mapping {
        let mut headers = Mapping::new();
        let access_token = self.settings.switch("pass_access_token", false);
        let prefers_email = !forward_auth && self.settings.switch("prefer_email_to_user", false);
        let (prefix, passes, id_token) = match forward_auth {
            true => (
                "X-Auth-Request",
                self.settings.switch("set_xauthrequest", false),
                "set_authorization_header",
            ),
            false => (
                "X-Forwarded",
                self.settings.switch("pass_basic_auth", true)
                    | self.settings.switch("pass_user_headers", true),
                "pass_authorization_header",
            ),
        };
        for name in ["User", "Email", "Preferred-Username", "Groups", "Roles"] {
            headers.insert(format!("X-Forwarded-{name}").into(), Value::Null);
        }
        let values = [
            ("User", passes.then_some(if prefers_email { "{email}" } else { user })),
            ("Email", (passes && !prefers_email).then_some("{email}")),
            ("Preferred-Username", passes.then_some("{claims.preferred_username}")),
            ("Groups", passes.then_some("{groups}")),
            (
                "Access-Token",
                (access_token && (passes || !forward_auth)).then_some("{access_token}"),
            ),
        ];
        headers.extend(
            values.into_iter().filter_map(|(name, value)| {
                Some((format!("{prefix}-{name}").into(), value?.into()))
            }),
        );
        headers.extend(
            self.settings
                .switch(id_token, false)
                .then(|| ("Authorization".into(), "Bearer {id_token}".into())),
        );
        headers
    }

    fn lose(&mut self, key: &str, why: impl std::fmt::Display) {
        self.lost.push(format!("{key}: {why}"));
    }

    fn notes(&self) -> String {
        let sections = [("To do:", &self.to_do), ("Not carried over, or not in full:", &self.lost)];
        // A line break in a value must not end the comment that holds it.
        let line = |note: &String| {
            format!(
                "  - {}\n",
                note.replace(|c: char| c.is_control() || c.is_whitespace() || c > '\u{fffd}', " ")
            )
        };
        sections
            .iter()
            .filter(|(_, notes)| !notes.is_empty())
            .map(|(heading, notes)| {
                format!("{heading}\n{}\n", notes.iter().map(line).collect::<String>())
            })
            .collect()
    }
}

fn instead_of(key: &str) -> &'static str {
    match key {
        "whitelist_domains" => {
            "`rd` may lead to the hosts that `cookie.domain` or a route's `hosts` name"
        }
        "htpasswd_file" | "htpasswd_user_groups" => {
            "add a `password` provider, and use `doorward users import`"
        }
        "extra_jwt_issuers" => "add a provider with `bearer` for each issuer",
        "custom_templates_dir" | "custom_sign_in_logo" | "banner" | "footer" => "see `branding`",
        "basic_auth_password" | "set_basic_auth" => {
            "the app gets no Basic header; have it read the identity headers"
        }
        "signature_key" => "see `{assertion}`",
        "real_client_ip_header" => "X-Forwarded-For is read, from `trusted_proxies`",
        "set_xauthrequest" | "set_authorization_header" => {
            "with an upstream, identity goes to the app alone and not into answers"
        }
        _ if key.contains("insecure") => {
            "Doorward always makes this check; for a private CA, see `ca`"
        }
        _ => "it has no counterpart, or had no effect with these settings",
    }
}

fn is_zero(duration: &str) -> bool {
    !duration.contains(|c: char| matches!(c, '1'..='9'))
}

/// Text in which the config's reader finds no variable.
fn plain(text: &str) -> String {
    text.replace('$', "$$")
}

/// oauth2-proxy takes any address within a network for that network.
fn networks(given: Vec<String>) -> Vec<String> {
    given
        .iter()
        .map(|text| {
            text.parse::<ipnet::IpNet>()
                .map_or_else(|_| plain(text), |network| network.trunc().to_string())
        })
        .collect()
}
