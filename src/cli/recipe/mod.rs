//! `doorward recipe`: the config of a front proxy that asks Doorward about each request.

use std::net::SocketAddr;

use http::HeaderName;
use minijinja::{Environment, UndefinedBehavior};
use serde::Serialize;

use super::healthcheck::reachable;
use super::{CommandResult, ConfigSource, Failed, failed, print};
use crate::config::{Config, Front, RESOURCE_METADATA, SERVER_METADATA};
use crate::request::{HostPattern, Scheme};
use crate::session::{Cookies, MAX_PARTS};

/// The answer to a check has these without Doorward's own cookies and keys.
const CREDENTIALS: [&str; 3] = ["cookie", "authorization", "x-api-key"];

#[derive(clap::Args)]
pub struct Options {
    /// The front proxy
    front: Front,
    /// The port that the front listens on [default: that of an http public_url, else 8080]
    #[arg(long)]
    port: Option<u16>,
    /// Where the front reaches Doorward [default: listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = Address::parse)]
    doorward: Option<Address>,
    /// Where the front reaches an app that has no upstream
    #[arg(long, value_name = "HOST:PORT", value_parser = Address::parse, default_value = "127.0.0.1:3000")]
    app: Address,
}

#[derive(Clone, PartialEq, Serialize)]
struct Address {
    /// As in a URL, with the port.
    text: String,
    /// Without brackets.
    host: String,
    port: u16,
    is_name: bool,
}

#[derive(Serialize)]
struct Recipe<'a> {
    port: u16,
    doorward: Address,
    prefix: &'a str,

    /// With a capital at the start of each word, as Caddy needs them.
    headers: Vec<String>,
    cookies: Vec<String>,
    sites: Vec<Site>,
}

#[derive(Serialize)]
struct Site {
    /// A name, or `*.` and a name.
    host: String,
    /// The other sites that this wildcard would match too.
    except: Vec<String>,
    /// The paths outside the prefix that Doorward answers itself.
    own_paths: Vec<String>,
    /// The same for paths that start with one of these.
    own_prefixes: Vec<&'static str>,
    app: Address,
}

pub fn run(source: &ConfigSource, options: &Options) -> CommandResult {
    let config = source.load_to_inspect(|vars| vars.no_secrets = true)?;
    let (name, template) = match options.front {
        Front::Nginx => ("nginx", include_str!("nginx.conf.j2")),
        Front::Traefik => ("traefik", include_str!("traefik.yaml.j2")),
        Front::Caddy => ("caddy", include_str!("Caddyfile.j2")),
        Front::Envoy => ("envoy", include_str!("envoy.yaml.j2")),
    };
    if config.forward_auth != Some(options.front) {
        return Err(failed(format_args!(
            "Doorward would not answer this front's checks; set `forward_auth: {name}` and `trusted_proxies`"
        )));
    }
    let mut templates = Environment::new();
    templates.set_undefined_behavior(UndefinedBehavior::Strict);
    let text = templates
        .render_str(template, minijinja::value::Serde(recipe(&config, options)?))
        .map_err(failed)?;
    print(format_args!(
        "# From `doorward recipe {name}`. Print it again when hosts, headers, tokens, mcp or the cookie's name change."
    ))?;
    if config.public_url.scheme == Scheme::Https {
        print("# It serves plain HTTP and `public_url` is https, so add TLS as you usually do.")?;
    }
    print(text)
}

fn recipe<'a>(config: &'a Config, options: &Options) -> Result<Recipe<'a>, Failed> {
    let own = config
        .header_names
        .iter()
        .map(HeaderName::as_str)
        .filter(|name| !CREDENTIALS.contains(name));
    let token = config.has_grants().then_some("x-doorward-token");
    let headers =
        own.chain(CREDENTIALS).chain(token).map(|name| Ok(capitalised(plain(name, "-_")?)));
    let callbacks = config.oauth_clients().map(|(_, oauth)| oauth.redirect_url.path());
    let callbacks: std::collections::BTreeSet<_> =
        callbacks.filter(|path| config.below_prefix(path).is_none()).collect();
    let cookies = Cookies::new(&config.session.cookie);
    let cookie = plain(cookies.name(), "-_.")?;
    let hosts = config.hosts();
    let site = |host: &HostPattern| {
        let is_inside = |other: &&HostPattern| {
            *other != host && host.matches(&other.example()) && !other.matches(&host.example())
        };
        let except = hosts.iter().filter(is_inside).map(ToString::to_string).collect();
        let mut own_paths: Vec<String> = callbacks
            .iter()
            .map(|path| plain(path, "-_./~").map(From::from))
            .collect::<Result<_, _>>()?;
        if config.has_grants() && host.example() == config.public_url.host {
            own_paths.push(format!("{SERVER_METADATA}{}", config.base_path));
        }
        let has_mcp = config
            .rules
            .routes
            .iter()
            .any(|route| route.mcp.is_some() && route.is_on(&host.example()));
        Ok(Site {
            own_paths,
            own_prefixes: has_mcp.then_some(RESOURCE_METADATA).into_iter().collect(),
            host: host.to_string(),
            except,
            app: app_of(host, config)?.unwrap_or_else(|| options.app.clone()),
        })
    };
    Ok(Recipe {
        port: options.port.unwrap_or(if config.public_url.scheme == Scheme::Http {
            config.public_url.port
        } else {
            8080
        }),
        doorward: options
            .doorward
            .clone()
            .map_or_else(|| Address::of(reachable(config.listen)), Ok)?,
        prefix: plain(&config.prefix, "-_./~")?,

        headers: headers.collect::<Result<_, Failed>>()?,
        cookies: [cookie.into()]
            .into_iter()
            .chain((1..MAX_PARTS).map(|part| format!("{cookie}.{part}")))
            .collect(),
        sites: hosts.iter().map(site).collect::<Result<_, Failed>>()?,
    })
}

/// The one upstream of the routes for this host. To guess among several could send a request to
/// another app than the one whose rule let it in.
fn app_of(host: &HostPattern, config: &Config) -> Result<Option<Address>, Failed> {
    let mut upstreams = std::collections::BTreeSet::new();
    let example = host.example();
    for route in config.rules.routes.iter().filter(|route| route.is_on(&example)) {
        upstreams.extend(
            route.forwarding.upstream.map(|index| config.upstreams[index].address.to_string()),
        );
        if route.forwarding.strip_prefix.is_some() && route.forwarding.upstream.is_some() {
            return Err(failed(format_args!(
                "a recipe passes each path on unchanged, and a route for {host} has `strip_prefix`; \
                 leave out `upstream`, and have the printed config take the prefix off"
            )));
        }
        // No request gets past a route for every path and method.
        if route.pattern.text == "/**" && route.methods.is_empty() && route.from.is_empty() {
            break;
        }
    }
    let only = upstreams.pop_first();
    let plain_http = |address: String| {
        Address::parse(address.strip_prefix("http://")?.trim_end_matches('/')).ok()
    };
    match only.map(plain_http) {
        None => Ok(None),
        Some(Some(address)) if upstreams.is_empty() => Ok(Some(address)),
        Some(_) => Err(failed(format_args!(
            "a recipe leads each host to one plain HTTP app, and {host} has another kind or several; \
             leave out `upstream`, which forward-auth does not use, and put the apps into the printed config"
        ))),
    }
}

/// Each front has its own rules for quoting, so only text that needs none is printed.
fn plain<'t>(text: &'t str, signs: &str) -> Result<&'t str, Failed> {
    match text.chars().find(|c| !c.is_ascii_alphanumeric() && !signs.contains(*c)) {
        None => Ok(text),
        Some(sign) => Err(failed(format_args!(
            "`{text}` cannot go into a front's config because of its `{sign}`; rename it"
        ))),
    }
}

fn capitalised(name: &str) -> String {
    let word = |word: &str| {
        word.split_at_checked(1).map_or(String::new(), |(first, rest)| first.to_uppercase() + rest)
    };
    name.split('-').map(word).collect::<Vec<_>>().join("-")
}

impl Address {
    fn parse(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected a host and port, such as app:3000";
        plain(text, "-_.:[]").map_err(|_| EXPECTED)?;
        let url = url::Url::parse(&format!("http://{text}")).map_err(|_| EXPECTED)?;
        let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or(EXPECTED)?;
        Ok(Self {
            text: format!("{host}:{port}"),
            host: crate::request::unbracketed(host).into(),
            port,
            is_name: url.domain().is_some(),
        })
    }

    fn of(address: SocketAddr) -> Result<Self, Failed> {
        Self::parse(&address.to_string()).map_err(failed)
    }
}
