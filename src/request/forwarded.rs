//! What a trusted proxy says about the client.

use std::net::{IpAddr, Ipv6Addr};

use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use super::{Fault, Host, RequestInfo, Scheme, list_items};

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Stands for a client whose address a trusted proxy did not give. No real client has it.
const UNKNOWN_CLIENT: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

pub fn apply_forwarded_headers(
    info: &mut RequestInfo,
    headers: &HeaderMap,
    trusted: &[IpNet],
) -> Result<(), Fault> {
    let unreadable = |name| Fault::bad_request(format!("The {name} header is not valid."));

    // Each proxy appends the peer it saw, so the first untrusted address from the right is the
    // client. The client can forge whatever stands left of it, so that is dropped.
    let mut chain = vec![info.client];
    // Some proxies separate their list with spaces.
    let items =
        list_items(headers, X_FORWARDED_FOR).flat_map(|item| item.split(|&byte| byte == b' '));
    for item in items.filter(|item| !item.is_empty()).rev() {
        if !is_within(info.client, trusted) {
            break;
        }
        info.client = address(item).unwrap_or(UNKNOWN_CLIENT);
        chain.push(info.client);
    }
    if chain.len() > 1 {
        let hops: Vec<_> = chain.into_iter().rev().map(client_text).collect();
        info.forwarded_for = HeaderValue::try_from(hops.join(", ")).expect("addresses are ASCII");
    }

    // The last item is the one that the trusted peer wrote itself.
    if let Some(item) = list_items(headers, X_FORWARDED_PROTO).next_back() {
        let scheme = match &*item.to_ascii_lowercase() {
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

/// Proxies add a port, brackets, quotes, a zone, or the `for=` of RFC 7239. `None` for what they
/// write in place of an address, such as `unknown`, `_hidden` or `unix:`.
fn address(item: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(item).ok()?.split(';').next()?;
    let text = match text.split_once('=') {
        Some((name, value)) if name.eq_ignore_ascii_case("for") => value.trim_matches('"'),
        _ => text.trim_matches('"'),
    };
    let text = text.strip_prefix('[').map_or(Some(text), |rest| rest.split(']').next())?;
    let text = text.split('%').next()?;
    let without_port = || {
        text.rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok() || port.starts_with('_'))?
            .0
            .parse()
            .ok()
    };
    text.parse().ok().or_else(without_port).map(|address: IpAddr| address.to_canonical())
}

/// Whether a client is in one of the networks. An unknown client is in none.
pub fn is_within(client: IpAddr, networks: &[IpNet]) -> bool {
    !client.is_unspecified() && networks.iter().any(|network| network.contains(&client))
}

/// What limits count as one client. For IPv6 that is the /64, since one machine can use every address in it.
pub fn client_network(client: IpAddr) -> IpAddr {
    match client {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

pub fn client_text(client: IpAddr) -> String {
    if client.is_unspecified() { "unknown".into() } else { client.to_string() }
}
