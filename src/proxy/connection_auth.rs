//! NTLM and Negotiate authenticate a connection rather than a request (RFC 4559 §6). The app serves
//! whatever else comes on that connection as the same user, so no other client may ever get it.

use std::net::IpAddr;

use http::{HeaderMap, header};

use crate::identity::Identity;
use crate::request::RequestInfo;

const SCHEMES: [&str; 3] = ["ntlm", "negotiate", "kerberos"];

/// Who a request is from, as far as the gateway can tell clients apart.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub info: &'a RequestInfo,
    pub identity: Option<&'a Identity>,
}

/// The client that an authenticated connection belongs to.
#[derive(PartialEq)]
pub struct Owner {
    connection: u64,
    address: IpAddr,
    user: Option<String>,
}

impl Sender<'_> {
    pub fn as_owner(self) -> Owner {
        Owner {
            connection: self.info.connection,
            address: self.info.client,
            user: self.identity.map(Identity::user),
        }
    }

    /// A front proxy sends many people's requests on one connection, and visitors can share an
    /// address. Such a sender keeps a connection only for the steps of one handshake.
    pub fn may_be_anyone(self) -> bool {
        self.info.proxied && self.identity.is_none()
    }
}

pub fn authenticates_connection(headers: &HeaderMap) -> bool {
    headers.get_all(header::AUTHORIZATION).iter().any(|value| {
        let starts_with = |scheme: &str| {
            value
                .as_bytes()
                .get(..scheme.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
        };
        SCHEMES.into_iter().any(starts_with)
    })
}
