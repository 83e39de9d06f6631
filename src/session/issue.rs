//! Giving a browser a session cookie: for a new session, under a new ticket, or as an update.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

use super::Sessions;
use super::active::ActiveSession;
use super::cookies::TooLarge;
use super::device::Device;
use super::opened::key_of;
use super::record::{Session, SessionScope};
use super::validate::Usage;
use crate::request::Fault;
use crate::secret::{Secret, random_text};

impl Sessions {
    /// Starts a session after a sign-in, in place of any that the request has. Its lifetime starts
    /// now. Returns the `Set-Cookie` lines.
    pub async fn create(
        &self,
        session: Session,
        request: &HeaderMap,
        client: IpAddr,
    ) -> Result<Vec<HeaderValue>, Fault> {
        let now = self.clock.now();
        let session = Session {
            created: self.memory.revocations.start_for(&session, now),
            seen: now,
            expires: now + self.config.session.lifetime,
            // Only a store can list sessions, so a cookie has no use for this.
            device: self.backend.store().map(|_| Device::new(request, client)),
            ..session
        };
        self.note_latest_claims(&session).await?;
        let (_, lines) = self.issue(&session, request).await?;
        self.end_replaced(request, &session.identity.user()).await?;
        Ok(lines)
    }

    /// Moves a session to a new ticket, with `change` applied, and ends all other sessions of its
    /// user, copies of the old cookie included. This is no sign-in, so its lifetime does not start
    /// again. Returns the `Set-Cookie` lines.
    pub async fn reissue(
        &self,
        active: &ActiveSession,
        change: impl FnOnce(&mut Session),
        request: &HeaderMap,
    ) -> Result<Vec<HeaderValue>, Fault> {
        let mut session =
            Session { seen: self.clock.now(), adopted: false, ..active.record().clone() };
        change(&mut session);
        let (key, lines) = self.issue(&session, request).await?;
        self.end_scope(SessionScope::User(active.user()), Some(&key)).await?;
        Ok(lines)
    }

    /// The `Set-Cookie` lines that bring the browser's cookie up to date. This is called as the
    /// answer leaves and validates the session again, so that a slow answer cannot put back a
    /// cookie that a refresh, a sign-out or a sign-in has replaced meanwhile.
    pub async fn cookie_update(
        self: &Arc<Self>,
        earlier: &ActiveSession,
        request: &HeaderMap,
    ) -> Vec<HeaderValue> {
        let Ok(ActiveSession { opened, .. }) = self.revalidate(earlier, Usage::Inspection).await
        else {
            return Vec::new();
        };
        // A session that a sign-in has replaced is valid for a few more seconds, but the browser
        // must keep the cookie of the new one.
        if self.memory.revocations.end_of(&opened).is_some() {
            return Vec::new();
        }
        self.backend.note_new_cookie(&opened);
        let session = Session { seen: self.clock.now(), ..opened.record.clone() };
        // If it has become too large, the browser keeps the cookie that it has.
        self.cookie_lines(&opened.ticket, &session, request).unwrap_or_default()
    }

    /// Saves a session under a new ticket, and returns its key and its `Set-Cookie` lines.
    async fn issue(
        &self,
        session: &Session,
        request: &HeaderMap,
    ) -> Result<(String, Vec<HeaderValue>), Fault> {
        let ticket = Secret::new(random_text::<32>());
        let lines = self
            .cookie_lines(&ticket, session, request)
            .map_err(|TooLarge| Fault::session_too_large(&session.identity.user()))?;
        let key = key_of(&ticket);
        self.backend.insert(&key, session).await?;
        Ok((key, lines))
    }

    fn cookie_lines(
        &self,
        ticket: &Secret,
        session: &Session,
        request: &HeaderMap,
    ) -> Result<Vec<HeaderValue>, TooLarge> {
        let max_age = (!session.transient).then(|| session.expires.since(session.seen));
        self.cookies.set_session(&self.backend.cookie_value(ticket, session), max_age, request)
    }
}
