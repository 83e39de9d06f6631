//! NTLM and Negotiate authenticate a connection rather than a request (RFC 4559 §6). The app serves
//! whatever else comes on that connection as the same user, so no other client may ever get it.

use std::net::IpAddr;

use http::{HeaderName, HeaderValue, Response, StatusCode, header};

use crate::identity::Identity;
use crate::request::{RequestInfo, list_items};

const SCHEMES: [&str; 3] = ["ntlm", "negotiate", "kerberos"];

/// Who a request is from, as far as the gateway can tell clients apart.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub info: &'a RequestInfo,
    pub identity: Option<&'a Identity>,
}

/// The client that a connection is kept for.
#[derive(PartialEq)]
pub struct Owner {
    /// `None` if it may come on any.
    connection: Option<u64>,
    address: IpAddr,
    user: Option<String>,
}

impl Sender<'_> {
    pub fn as_owner(self) -> Owner {
        Owner {
            connection: Some(self.info.connection),
            address: self.info.client,
            user: self.identity.map(Identity::user),
        }
    }

    /// For a connection that has carried a body. A user can be told from others on any connection.
    pub fn as_uploader(self) -> Owner {
        let owner = self.as_owner();
        Owner { connection: owner.connection.filter(|_| owner.user.is_none()), ..owner }
    }

    /// A front proxy sends many people's requests on one connection, and visitors can share an
    /// address. Such a sender keeps a connection only for the steps of one handshake.
    pub fn may_be_anyone(self) -> bool {
        self.info.proxied && self.identity.is_none()
    }
}

pub fn authenticates_connection(name: &HeaderName, value: &HeaderValue) -> bool {
    name == header::AUTHORIZATION && after_scheme(value.as_bytes()).is_some()
}

/// Whether the app answers with a challenge that the next request must meet. After any other
/// answer, a 401 included, the connection may be authenticated.
pub fn handshake_goes_on<B>(response: &Response<B>) -> bool {
    response.status() == StatusCode::UNAUTHORIZED
        && list_items(response.headers(), header::WWW_AUTHENTICATE)
            .any(|challenge| after_scheme(challenge).is_some_and(|token| !token.is_empty()))
}

/// HTTP/2 lets a value start with white space, which an HTTP/1 app then ignores.
fn after_scheme(value: &[u8]) -> Option<&[u8]> {
    SCHEMES.into_iter().find_map(|scheme| {
        let (start, rest) = value.trim_ascii().split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme.as_bytes()).then_some(rest)
    })
}
