//! The cookie of a host that the session cookie does not reach. It leads to the same stored
//! session, and is good on that host alone.
//!
//! Format 1 is `h1.` and then, sealed, the host and the session's ticket.

use std::sync::Arc;

use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::Sessions;
use super::active::ActiveSession;
use super::validate::{AccessError, Usage};
use crate::clock::Time;
use crate::request::{Fault, Host};
use crate::seal::Sealer;
use crate::secret::Secret;

const FORMAT: &str = "h1.";

pub struct HostCookies(Sealer);

#[derive(Serialize, Deserialize)]
pub struct HostTicket {
    pub host: String,
    pub ticket: Secret,
}

pub fn is_host_cookie(value: &str) -> bool {
    value.starts_with(FORMAT)
}

impl HostCookies {
    pub fn new(secrets: &[Secret]) -> Self {
        Self(Sealer::new(secrets, "host cookie"))
    }

    pub fn open(&self, value: &str, now: Time) -> Option<HostTicket> {
        Some(self.0.open("", value.strip_prefix(FORMAT)?, now)?.value)
    }

    fn seal(&self, ticket: &HostTicket, expires: Time) -> String {
        [FORMAT, &self.0.seal("", ticket, expires)].concat()
    }
}

impl Sessions {
    /// The value of `host`'s cookie for this session.
    pub fn host_cookie(&self, session: &ActiveSession, host: &str) -> Secret {
        let ticket = HostTicket { host: host.into(), ticket: session.opened.ticket.clone() };
        Secret::new(
            HostCookies::new(&self.config.session.secrets).seal(&ticket, session.record().expires),
        )
    }

    /// The line that sets such a cookie, and its session. `None` if that has ended meanwhile.
    pub async fn set_host_cookie(
        self: &Arc<Self>,
        value: &Secret,
        host: &Host,
    ) -> Result<Option<(HeaderValue, ActiveSession)>, Fault> {
        let now = self.clock.now();
        let opened = self.backend.open(value.expose(), now).await?;
        let Some(opened) = opened.filter(|opened| opened.is_good_on(host)) else { return Ok(None) };
        let session = match self.validate(opened, Usage::Inspection, now).await {
            Ok(session) => session,
            Err(AccessError::Ended(_)) => return Ok(None),
            Err(AccessError::Unavailable(fault)) => return Err(fault),
        };
        let record = session.record();
        let max_age = (!record.transient).then(|| record.expires.since(now));
        Ok(Some((self.host_only_cookies.set_whole_session(value.expose(), max_age), session)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_of_format_1_opens() {
        let cookies = HostCookies::new(&[Secret::new("0123456789abcdef0123456789abcdef")]);
        let value = include_str!("../../tests/fixtures/formats/host-cookie-1.txt").trim();
        let HostTicket { host, ticket } = cookies.open(value, Time(0)).unwrap();
        assert_eq!([&*host, ticket.expose()], ["shop.example.org", "a-ticket"]);
    }
}
