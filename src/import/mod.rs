//! Turns oauth2-proxy's settings into a config. Where the two cannot say the same, the config lets
//! fewer in, and a note says so. No secret is copied: each becomes a variable.

mod access;
mod alpha;
mod headers;
mod options;
mod patterns;
mod provider;
mod routes;
mod session;
mod settings;
mod upstreams;

use std::net::SocketAddr;
use std::path::Path;

use serde_yaml::{Mapping, Value};
use url::Url;

use alpha::Alpha;
pub use settings::Settings;
use settings::VARIABLE;
use upstreams::Upstream;

pub struct Imported {
    pub yaml: String,
    pub notes: String,
}

/// The settings that are still unread, and what the operator must be told.
struct Import {
    settings: Settings,
    alpha: Option<Alpha>,
    to_do: Vec<String>,
    lost: Vec<String>,
}

/// The proxy in front, from which oauth2-proxy took clients' addresses.
enum Front {
    None,
    /// It is in these networks, and sets `X-Forwarded-For`.
    Known(Vec<String>),
    Unknown,
}

macro_rules! map {
    ($($key:expr => $value:expr),* $(,)?) => {{
        let mut map = serde_yaml::Mapping::new();
        $(map.insert($key.into(), $value.into());)*
        map
    }};
}
use map;

pub fn convert(mut settings: Settings) -> Result<Imported, String> {
    let alpha =
        settings.text("alpha_config").map(|path| alpha::read(Path::new(&path), &mut settings));
    let mut given = settings.overview();
    let mut import =
        Import { settings, alpha: alpha.transpose()?, to_do: Vec::new(), lost: Vec::new() };
    let mut config = Mapping::new();
    let (redirect_url, host) = import.addresses(&mut config)?;
    let upstreams = import.upstreams();
    if upstreams.is_empty() {
        given.remove("upstreams");
    }
    let front = import.fronts(&mut config, &upstreams);
    config.insert("session".into(), import.session(host.as_deref()).into());
    let kind = import.settings.text("provider").unwrap_or("google".into());
    let provider = import.provider(&kind, redirect_url);
    let is_understood = provider.is_understood
        && !import.alpha.as_ref().is_some_and(|alpha| alpha.has_unread_restriction);
    let condition = import.condition(&kind, &provider).filter(|_| is_understood);
    config.insert("providers".into(), vec![provider.entry.clone()].into());
    let headers = import.headers(&provider, upstreams.is_empty());
    if provider.entry.contains_key("bearer") && headers.contains_key("Authorization") {
        import.lose("skip_jwt_bearer_tokens", "such a caller has no ID token, so the app gets no Authorization header for it; `{access_token}` is its token");
    }
    // `require` refuses an unverified address, but does not apply to public routes.
    let has_email = |value: &Value| value.as_str().is_some_and(|value| value.contains("{email}"));
    let hidden =
        headers.iter().filter(|(_, value)| provider.refuses_unverified && has_email(value));
    let on_public_routes = hidden.map(|(name, _)| (name.clone(), Value::Null)).collect();
    config.insert("headers".into(), headers.into());
    config.extend(import.routes(&upstreams, condition, &front, on_public_routes));

    for key in import.settings.overview().keys() {
        // Under forward-auth this has no effect: only `set_basic_auth` would use it.
        let is_unused = key == "basic_auth_password" && upstreams.is_empty();
        if let Some(instead) = options::why_lost(key, &given)
            && !is_unused
        {
            import.lose(key, instead);
        }
    }
    if let Some(alpha) = import.alpha.take() {
        let closed = if alpha.has_unread_restriction {
            "; the routes are closed until you have checked it"
        } else {
            ""
        };
        alpha
            .unread
            .iter()
            .for_each(|path| import.lose(path, format!("Doorward has no such setting{closed}")));
    }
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
        config.insert("listen".into(), self.listen_address("http_address", &listen, 4180).into());
        if let Some(address) =
            self.settings.text("metrics_address").filter(|address| address != "-")
        {
            let address = self.listen_address("metrics_address", &address, 4181);
            config.insert("admin".into(), map! { "listen" => address }.into());
        }
        if !self.settings.switch("request_logging", true) {
            config.insert("log".into(), map! { "access" => false }.into());
        }
        self.to_do.push(format!(
            "Point probes at {prefix}/healthz and {prefix}/readyz, in place of /ping and /ready."
        ));
        Ok((callback.into(), host))
    }

    fn listen_address(&mut self, key: &str, given: &str, usual_port: u16) -> String {
        let address = given
            .trim_start_matches("http://")
            .trim_start_matches("https://")
            .trim_end_matches('/');
        match address.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
            _ if address.contains(VARIABLE) || address.parse::<SocketAddr>().is_ok() => {
                plain(address)
            }
            Some(("" | "localhost", Ok(_))) => address.into(),
            Some((host, Ok(port))) if host != "fd" => {
                self.to_do.push(format!("Doorward listens on an address, not on a name such as {host}, so it now listens on all. Narrow that if you need to."));
                format!("0.0.0.0:{port}")
            }
            _ => {
                self.lose(
                    key,
                    format!("Doorward listens on TCP alone, now at 127.0.0.1:{usual_port}"),
                );
                format!("127.0.0.1:{usual_port}")
            }
        }
    }

    fn fronts(&mut self, config: &mut Mapping, upstreams: &[Upstream]) -> Front {
        let behind_proxy = self.settings.switch("reverse_proxy", false);
        let mut proxies = if behind_proxy {
            networks(self.settings.list("trusted_proxy_ips"))
        } else {
            Vec::new()
        };
        let header = self.settings.overview().remove("real_client_ip_header").unwrap_or_default();
        let front = match behind_proxy {
            false => Front::None,
            true if header.eq_ignore_ascii_case("x-forwarded-for") && !proxies.is_empty() => {
                Front::Known(proxies.clone())
            }
            true => Front::Unknown,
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
        front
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
                note.replace(VARIABLE, "$")
                    .replace(|c: char| c.is_control() || c.is_whitespace() || c > '\u{fffd}', " ")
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

fn is_zero(duration: &str) -> bool {
    !duration.contains(|c: char| matches!(c, '1'..='9'))
}

/// Text in which the config's reader finds no variable, other than those of an alpha config.
fn plain(text: &str) -> String {
    text.replace('$', "$$").replace(VARIABLE, "$")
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
