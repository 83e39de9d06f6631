//! What Doorward knows about a request once it is parsed, and the ways a request can fail.

mod body;
mod browser;
mod destination;
mod fault;
mod forwarded;
mod id;
mod identity_headers;
mod origin;
mod params;

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, header};
use ipnet::IpNet;

pub use body::{ClientBody, read_body};
pub use browser::{
    Initiator, is_browser, is_navigation, is_program, is_upgrade, is_write, preflight_method,
    stated_origin,
};
pub use destination::{DESTINATION, Destination};
pub use fault::{Fault, causes};
pub use forwarded::{
    X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PREFIX, X_FORWARDED_PROTO, client_network,
    client_text, is_within,
};
pub use id::{X_REQUEST_ID, traceparent};
pub use identity_headers::{
    WELL_KNOWN_IDENTITY_HEADERS, fold_header_name, is_among, is_well_known_identity_header,
};
pub use origin::{Host, HostPattern, Origin, Scheme, is_loopback, unbracketed};
pub use params::{Params, with_query};

pub const X_API_KEY: HeaderName = HeaderName::from_static("x-api-key");

pub const X_DOORWARD_TOKEN: HeaderName = HeaderName::from_static("x-doorward-token");

/// An answer of Doorward's own.
pub type Reply = Response<Bytes>;

const MAX_TARGET_BYTES: usize = 16 * 1024;

/// The other end of a connection.
pub struct Peer {
    /// Tells this connection from every other of the process.
    connection: u64,
    pub address: IpAddr,
    /// The address as a header value, made once for all requests of the connection.
    pub text: HeaderValue,
}

impl Peer {
    pub fn new(address: IpAddr) -> Self {
        let address = address.to_canonical();
        let text = HeaderValue::try_from(address.to_string()).expect("an address is ASCII");
        static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
        Self { connection: CONNECTIONS.fetch_add(1, Ordering::Relaxed), address, text }
    }

    pub fn is_within(&self, networks: &[IpNet]) -> bool {
        is_within(self.address, networks)
    }
}

/// Marks a request whose target held a `#`, which the HTTP parser drops without a word.
#[derive(Clone, Copy)]
pub struct HadFragment;

/// The facts that rules and the app rely on, settled once so that both see the same.
#[derive(Clone)]
pub struct RequestInfo {
    /// Identifies the connection that the request came on.
    pub connection: u64,
    pub id: HeaderValue,
    pub client: IpAddr,
    pub scheme: Scheme,
    pub host: Host,
    /// Whether the peer is one of `trusted_proxies`.
    pub proxied: bool,
    pub forwarded_for: HeaderValue,
}

impl RequestInfo {
    pub fn id_for(head: &Parts, proxied: bool) -> HeaderValue {
        proxied.then(|| id::received(&head.headers)).flatten().unwrap_or_else(id::fresh)
    }

    pub fn parse(
        head: &Parts,
        id: HeaderValue,
        peer: &Peer,
        trusted: &[IpNet],
        scheme: Scheme,
    ) -> Result<Self, Fault> {
        refuse_bad_target(head)?;
        let mut info = Self {
            id,
            connection: peer.connection,
            client: peer.address,
            scheme,
            host: host(head)?,
            proxied: peer.is_within(trusted),
            forwarded_for: peer.text.clone(),
        };
        if info.proxied {
            forwarded::apply_forwarded_headers(&mut info, &head.headers, trusted)?;
        }
        Ok(info)
    }

    pub fn id_text(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    pub fn is_at(&self, origin: &Origin) -> bool {
        (self.scheme, self.host.port(self.scheme), &*self.host.name())
            == (origin.scheme, origin.port, &origin.host)
    }

    pub fn origin(&self) -> Origin {
        Origin::new(self.scheme, &self.host)
    }
}

/// The path and query, as sent.
pub fn target(head: &Parts) -> &str {
    head.uri.path_and_query().map_or("/", |target| target.as_str())
}

/// The value of a header that must not come twice, since apps differ in which one they take.
pub fn single<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> Result<Option<&'h HeaderValue>, Fault> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (first, None) => Ok(first),
        _ => Err(Fault::bad_request(format!("The {name} header was sent more than once."))),
    }
}

/// The items of a comma-separated header, over all its fields.
pub fn list_items(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
    let fields = headers.get_all(name).into_iter();
    let items = fields.flat_map(|field| field.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// What follows `scheme` in the value of an `Authorization` header.
pub fn credentials_of<'v>(value: &'v [u8], scheme: &str) -> Option<&'v [u8]> {
    let (given, rest) = value.split_at_checked(scheme.len())?;
    (given.eq_ignore_ascii_case(scheme.as_bytes()) && rest.starts_with(b" "))
        .then(|| rest.trim_ascii())
}

/// The user name and the password in the value of an `Authorization` header.
pub fn basic_credentials(value: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
    use base64::Engine;
    let pair =
        base64::engine::general_purpose::STANDARD.decode(credentials_of(value, "basic")?).ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    Some((pair[..colon].into(), pair[colon + 1..].into()))
}

/// gRPC itself, and not gRPC-Web, which is ordinary HTTP.
pub fn is_grpc(head: &Parts) -> bool {
    let kind =
        || head.headers.get(header::CONTENT_TYPE)?.as_bytes().strip_prefix(b"application/grpc");
    head.version == http::Version::HTTP_2
        && kind().is_some_and(|rest| matches!(rest.first(), None | Some(b'+' | b';')))
}

/// Whether the request names no host, as HTTP/1.0 allows.
pub fn lacks_host(head: &Parts) -> bool {
    head.uri.authority().is_none()
        && head.headers.get(header::HOST).is_none_or(HeaderValue::is_empty)
}

fn refuse_bad_target(head: &Parts) -> Result<(), Fault> {
    if head.method == http::Method::CONNECT {
        return Err(Fault::method_not_allowed(""));
    }
    if target(head).len() > MAX_TARGET_BYTES {
        return Err(Fault::target_too_long());
    }
    if head.extensions.get::<HadFragment>().is_some() {
        return Err(Fault::bad_request("The address holds a # sign."));
    }
    Ok(())
}

/// RFC 9112 §3.2.2 lets the target's host win over `Host`. Not every app does, so they must agree.
fn host(head: &Parts) -> Result<Host, Fault> {
    let invalid = || Fault::bad_request("The request does not name a valid host.");
    let named = single(&head.headers, &header::HOST)?;
    let named = named.map(|value| Host::parse(value.clone()).ok_or_else(invalid)).transpose()?;
    let Some(authority) = head.uri.authority() else { return named.ok_or_else(invalid) };
    let in_target = Host::from_text(authority.as_str()).ok_or_else(invalid)?;
    match named {
        Some(named) if named.name() != in_target.name() => {
            Err(Fault::bad_request("The Host header and the address name different hosts."))
        }
        _ => Ok(in_target),
    }
}
