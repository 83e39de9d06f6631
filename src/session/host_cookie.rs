//! The cookie of a host that the session cookie does not reach. It leads to the same stored
//! session, and is good on that host alone.
//!
//! Format 1 is `h1.` and then, sealed, the host and the session's ticket.

use serde::{Deserialize, Serialize};

use super::opened::HostCookie;
use crate::clock::Time;
use crate::seal::Sealer;
use crate::secret::Secret;

const FORMAT: &str = "h1.";

pub struct HostCookies(Sealer);

#[derive(Serialize, Deserialize)]
struct HostTicket {
    host: String,
    ticket: Secret,
}

pub fn is_host_cookie(value: &str) -> bool {
    value.starts_with(FORMAT)
}

impl HostCookies {
    pub fn new(secrets: &[Secret]) -> Self {
        Self(Sealer::new(secrets, "host cookie"))
    }

    /// With the ticket of the session that it was made for.
    pub fn open(&self, value: &str, now: Time) -> Option<(HostCookie, Secret)> {
        let opened = self.0.open::<HostTicket>("", value.strip_prefix(FORMAT)?, now)?;
        let HostTicket { host, ticket } = opened.value;
        Some((
            HostCookie { host, expires: opened.expires, has_old_secret: opened.outdated },
            ticket,
        ))
    }

    pub fn seal(&self, host: &str, ticket: &Secret, expires: Time) -> Secret {
        let ticket = HostTicket { host: host.into(), ticket: ticket.clone() };
        Secret::new([FORMAT, &self.0.seal("", &ticket, expires)].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_of_format_1_opens() {
        let cookies = HostCookies::new(&[Secret::new("0123456789abcdef0123456789abcdef")]);
        let value = include_str!("../../tests/fixtures/formats/host-cookie-1.txt").trim();
        let (HostCookie { host, .. }, ticket) = cookies.open(value, Time(0)).unwrap();
        assert_eq!([&*host, ticket.expose()], ["shop.example.org", "a-ticket"]);
    }
}
