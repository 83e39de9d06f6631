//! What a trusted proxy says about the client.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use super::{Fault, Host, RequestInfo, Scheme, list_items};

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub fn apply_forwarded_headers(
    info: &mut RequestInfo,
    headers: &HeaderMap,
    trusted: &[IpNet],
) -> Result<(), Fault> {
    let unreadable = |name| Fault::bad_request(format!("The {name} header is not valid."));

    // Each proxy appends the peer it saw, so the first untrusted address from the right is the
    // client. The client can forge whatever stands left of it, so that is dropped.
    let mut chain = vec![info.client];
    for item in list_items(headers, X_FORWARDED_FOR).rev() {
        if !trusted.iter().any(|network| network.contains(&info.client)) {
            break;
        }
        info.client = address(item).ok_or_else(|| unreadable(X_FORWARDED_FOR))?;
        chain.push(info.client);
    }
    if chain.len() > 1 {
        let hops: Vec<_> = chain.iter().rev().map(IpAddr::to_string).collect();
        info.forwarded_for = HeaderValue::try_from(hops.join(", ")).expect("addresses are ASCII");
    }

    // The last item is the one that the trusted peer wrote itself.
    if let Some(item) = list_items(headers, X_FORWARDED_PROTO).next_back() {
        let scheme = match item {
            b"ws" => Some(Scheme::Http),
            b"wss" => Some(Scheme::Https),
            other => Scheme::parse(other),
        };
        info.scheme = scheme.ok_or_else(|| unreadable(X_FORWARDED_PROTO))?;
    }
    if let Some(item) = list_items(headers, X_FORWARDED_HOST).next_back() {
        let host = HeaderValue::from_bytes(item).ok().and_then(Host::parse);
        info.host = host.ok_or_else(|| unreadable(X_FORWARDED_HOST))?;
    }
    Ok(())
}

/// Some load balancers add the client's port.
fn address(item: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(item).ok()?;
    let address = text.parse().or_else(|_| text.parse::<SocketAddr>().map(|socket| socket.ip()));
    address.ok().map(|address: IpAddr| address.to_canonical())
}
