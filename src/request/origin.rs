//! Hosts and origins, in forms that compare as browsers and servers compare them.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use http::HeaderValue;
use url::Url;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub fn parse(text: &[u8]) -> Option<Self> {
        [Self::Http, Self::Https]
            .into_iter()
            .find(|s| s.as_str().as_bytes().eq_ignore_ascii_case(text))
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    pub fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }
}

/// A `Host` header: a name or address, perhaps a port, and nothing else.
#[derive(Clone, Debug)]
pub struct Host {
    value: HeaderValue,
    name_len: usize,
    port: Option<u16>,
}

impl Host {
    pub fn parse(value: HeaderValue) -> Option<Self> {
        // `is_host_name` refuses whatever is not ASCII.
        let text = str::from_utf8(value.as_bytes()).ok()?;
        let digits = text.bytes().rev().take_while(u8::is_ascii_digit).count();
        let (rest, port) = text.split_at(text.len() - digits);
        let (name, port) = match rest.strip_suffix(':') {
            Some(name) => (name, Some(port.parse().ok()?)),
            None => (text, None),
        };
        let name = name.strip_suffix('.').unwrap_or(name);
        is_host_name(name).then_some(name.len()).map(|name_len| Self { value, name_len, port })
    }

    pub fn from_text(text: &str) -> Option<Self> {
        Self::parse(HeaderValue::from_str(text).ok()?)
    }

    /// In lower case, without port or final dot.
    pub fn name(&self) -> Cow<'_, str> {
        let name = str::from_utf8(&self.value.as_bytes()[..self.name_len]).unwrap_or_default();
        if name.bytes().any(|b| b.is_ascii_uppercase()) {
            name.to_ascii_lowercase().into()
        } else {
            name.into()
        }
    }

    pub fn port(&self, scheme: Scheme) -> u16 {
        self.port.unwrap_or(scheme.default_port())
    }

    pub fn as_sent(&self) -> &HeaderValue {
        &self.value
    }
}

impl FromStr for Host {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::from_text(text).ok_or("expected a host name, perhaps with a port")
    }
}

fn is_host_name(name: &str) -> bool {
    match name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            let plain =
                name.bytes().all(|b| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'.' | b'_'));
            plain && (1..=253).contains(&name.len()) && !name.ends_with('.')
        }
    }
}

/// `example.com` for that name alone, `*.example.com` for its subdomains.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HostPattern {
    Exact(String),
    /// Holds the leading dot.
    Below(String),
}

impl HostPattern {
    /// Whether it is one name, rather than a wildcard or an address.
    pub fn is_plain_name(&self) -> bool {
        matches!(self, Self::Exact(name) if unbracketed(name).parse::<std::net::IpAddr>().is_err())
    }

    /// A host that it matches.
    pub fn example(&self) -> String {
        self.to_string().replacen('*', "any", 1)
    }
    pub fn matches(&self, name: &str) -> bool {
        match self {
            Self::Exact(exact) => exact.eq_ignore_ascii_case(name),
            Self::Below(suffix) => {
                let start = name.len().saturating_sub(suffix.len());
                start > 0 && name.as_bytes()[start..].eq_ignore_ascii_case(suffix.as_bytes())
            }
        }
    }
}

impl FromStr for HostPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str =
            "expected a name like example.com or *.example.com, without scheme, port or @";
        let below = text.strip_prefix("*.");
        let name = below.unwrap_or(text);
        let name =
            url::Host::parse(name.strip_suffix('.').unwrap_or(name)).map_err(|_| FORM)?.to_string();
        if !is_host_name(&name) || name.starts_with('.') {
            return Err(FORM);
        }
        Ok(if below.is_some() { Self::Below(format!(".{name}")) } else { Self::Exact(name) })
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(name) => f.write_str(name),
            Self::Below(suffix) => write!(f, "*{suffix}"),
        }
    }
}

/// Scheme, host and port (RFC 6454).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub scheme: Scheme,
    pub host: String,
    pub port: u16,
}

impl Origin {
    pub fn new(scheme: Scheme, host: &Host) -> Self {
        Self { scheme, host: host.name().into(), port: host.port(scheme) }
    }

    pub fn of(url: &Url) -> Option<Self> {
        let scheme = Scheme::parse(url.scheme().as_bytes())?;
        let host = Host::from_text(url.host_str()?)?;
        Some(Self { scheme, host: host.name().into(), port: url.port_or_known_default()? })
    }

    pub fn is_loopback(&self) -> bool {
        is_loopback(&self.host)
    }
}

/// An IPv6 address as sockets and certificates take it.
pub fn unbracketed(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}

pub fn is_loopback(host: &str) -> bool {
    let address = unbracketed(host).parse::<std::net::IpAddr>();
    address.is_ok_and(|ip| ip.is_loopback()) || host == "localhost" || host.ends_with(".localhost")
}

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "expected a URL like https://app.example.com";
        let url = Url::parse(text).map_err(|_| FORM)?;
        let origin = Self::of(&url).ok_or(FORM)?;
        let bare = url.path() == "/" && url.query().is_none() && url.fragment().is_none();
        if !bare || !url.username().is_empty() || url.password().is_some() {
            return Err("give the scheme, host and port alone, without a path, query or user");
        }
        Ok(origin)
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme.as_str(), self.host)?;
        if self.port == self.scheme.default_port() { Ok(()) } else { write!(f, ":{}", self.port) }
    }
}
