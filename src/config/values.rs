//! Single values that several parts of the config use.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::yaml::{At, Parsed, ShortOr};

pub const BAD_URL: &str =
    "this is not a valid URL; percent-encode any / ? # @ or , in the password";

/// A secret, or the file that holds it.
pub type SecretSource = At<ShortOr<String, SecretFile>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretFile {
    /// A file that holds the secret. Its final newline is dropped.
    pub file: String,
}

/// A duration above zero, such as `90s`, `15m`, `12h` or `7d`.
#[derive(Clone, Copy)]
pub struct Span(pub Duration);

impl Span {
    pub fn or_secs(given: Option<Parsed<Self>>, default: u64) -> Duration {
        given.map_or(Duration::from_secs(default), |span| span.0.0)
    }
}

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const TEN_YEARS: Duration = Duration::from_secs(3650 * 86_400);
        // To the parser `15M` is fifteen months, which nobody who writes it means.
        match humantime::parse_duration(&text.to_ascii_lowercase()) {
            Ok(span) if span > TEN_YEARS => Err("this is longer than ten years"),
            Ok(span) if span.as_millis() > 0 => Ok(Self(span)),
            _ => Err("expected a duration above zero with its unit, like 90s, 15m, 12h or 7d"),
        }
    }
}

/// A network, or a single address.
pub struct Network(pub IpNet);

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let network =
            text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| ip.to_canonical().into()));
        match network.map_err(|_| "expected an address or a network like 10.0.0.0/8")? {
            network if network == IpNet::trunc(&network) => Ok(Self(network)),
            // `/2` for `/32` would let in a quarter of the internet.
            _ => Err(
                "the address is not the first of its network; check the length after the /, or leave it out for one address",
            ),
        }
    }
}

/// An address to listen on. Without one, `:4180` and `4180` mean every IPv4 address.
pub struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let with_ip =
            |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((ip, port)));
        let address = match text.strip_prefix("localhost:") {
            Some(port) => with_ip(Ipv4Addr::LOCALHOST, port),
            None => text
                .parse()
                .ok()
                .or_else(|| with_ip(Ipv4Addr::UNSPECIFIED, text.trim_start_matches(':'))),
        };
        address.map(Self).ok_or("expected an address and port like 0.0.0.0:4180")
    }
}

/// An `http` or `https` URL, kept as written too because issuers compare letter by letter.
#[derive(Clone, Debug)]
pub struct WebUrl {
    pub text: String,
    pub url: Url,
}

impl FromStr for WebUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        match url.ok_or("expected a URL that starts with https:// or http://")? {
            url if url.fragment().is_some()
                || !url.username().is_empty()
                || url.password().is_some() =>
            {
                Err("this URL cannot have a #fragment, user or password")
            }
            url => Ok(Self { text: text.into(), url }),
        }
    }
}

/// A name that is safe in a URL, a header and a log line.
#[derive(Clone)]
pub struct Id(pub String);

impl FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let plain = text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_');
        let valid = plain && (1..=64).contains(&text.len());
        valid.then(|| Self(text.into())).ok_or("use up to 64 letters, digits, - and _")
    }
}

/// A plain absolute path, without its final slash unless it is `/`.
#[derive(Clone, Debug)]
pub struct PlainPath(pub String);

impl FromStr for PlainPath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let path = text.strip_suffix('/').unwrap_or(text);
        let plain = |segment: &str| {
            !matches!(segment, "" | "." | "..")
                && segment.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.~".contains(&b))
        };
        match path.strip_prefix('/') {
            None if text == "/" => Ok(Self(text.into())),
            Some(segments) if segments.split('/').all(plain) => Ok(Self(path.into())),
            _ => Err(
                "expected a path that starts with / and has only letters, digits and - _ . ~ between slashes",
            ),
        }
    }
}

/// An origin, and a path that is empty or starts with a slash.
pub struct PublicUrl(pub crate::request::Origin, pub String);

impl FromStr for PublicUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (origin, path) =
            text.split_at(text.match_indices('/').nth(2).map_or(text.len(), |(at, _)| at));
        let origin = origin.parse()?;
        Ok(Self(
            origin,
            if matches!(path, "" | "/") { String::new() } else { path.parse::<PlainPath>()?.0 },
        ))
    }
}

pub enum Piece<'t> {
    Text(String),
    Placeholder(&'t str),
}

/// Splits text at each `{name}`. Doubled braces stand for themselves.
pub fn pieces(text: &str) -> Result<Vec<Piece<'_>>, &'static str> {
    let (mut pieces, mut literal, mut rest) = (Vec::new(), String::new(), text);
    while let Some(at) = rest.find(['{', '}']) {
        let (brace, after) = rest[at..].split_at(1);
        literal.push_str(&rest[..at]);
        if let Some(after) = after.strip_prefix(brace) {
            literal.push_str(brace);
            rest = after;
            continue;
        }
        let closed = after.split_once('}').filter(|_| brace == "{");
        let (name, after) =
            closed.ok_or("a brace has no partner; write {{ or }} for a literal one")?;
        pieces.extend((!literal.is_empty()).then(|| Piece::Text(std::mem::take(&mut literal))));
        pieces.push(Piece::Placeholder(name));
        rest = after;
    }
    literal.push_str(rest);
    pieces.extend((!literal.is_empty()).then_some(Piece::Text(literal)));
    Ok(pieces)
}
