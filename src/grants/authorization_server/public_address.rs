//! Which addresses belong to the public internet.

use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;

/// IANA's special-purpose registries (RFC 6890), multicast, and the address at which Azure's
/// machines reach their host. Of IPv6, only 2000::/3 is public at all.
const SPECIAL: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 169.254.0.0/16 172.16.0.0/12 \
    192.0.0.0/24 192.0.2.0/24 192.31.196.0/24 192.52.193.0/24 192.88.99.0/24 192.168.0.0/16 192.175.48.0/24 \
    198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
    ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 2002::/16 2620:4f:8000::/48 3fff::/20";

/// Whether a name with these addresses may be connected to. One bad address refuses them all.
pub fn may_fetch_from(addresses: impl IntoIterator<Item = IpAddr>, allows_loopback: bool) -> bool {
    static NETWORKS: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
        SPECIAL.split(' ').map(|text| text.parse().expect("it is a network")).collect()
    });
    let is_allowed = |address: IpAddr| {
        allows_loopback && address.is_loopback()
            || !NETWORKS.iter().any(|network| network.contains(&address))
    };
    let mut addresses = addresses.into_iter().peekable();
    addresses.peek().is_some() && addresses.all(is_allowed)
}

#[cfg(test)]
mod tests {
    use super::may_fetch_from;

    fn allowed(addresses: &str, allows_loopback: bool) -> bool {
        may_fetch_from(
            addresses.split_whitespace().map(|text| text.parse().unwrap()),
            allows_loopback,
        )
    }

    #[test]
    fn only_public_addresses_pass() {
        let special = "0.0.0.0 10.1.2.3 100.100.100.200 168.63.129.16 169.254.169.254 172.31.255.255 192.0.0.192 \
            192.168.0.1 198.19.0.1 203.0.113.9 224.0.0.1 255.255.255.255 :: ::ffff:10.0.0.1 ::ffff:127.0.0.1 \
            64:ff9b::a00:1 2001::1 2001:db8::1 2002:a00:1::1 3fff::1 5f00::1 fc00::1 fd00:ec2::254 fe80::1 ff02::1";
        for address in special.split_whitespace() {
            assert!(!allowed(address, false) && !allowed(address, true), "{address}");
            assert!(
                !allowed(&format!("9.9.9.9 {address}"), false),
                "{address} beside a public one"
            );
        }
        assert!(allowed("9.9.9.9 100.128.0.1 172.32.0.1 2606:4700::1", false));
        assert!(!allowed("", true));
    }

    #[test]
    fn loopback_passes_only_for_a_gateway_on_loopback() {
        for address in ["127.0.0.1", "127.9.9.9", "::1"] {
            assert!(allowed(address, true) && !allowed(address, false), "{address}");
        }
    }
}
