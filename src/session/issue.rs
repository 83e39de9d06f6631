//! Giving a browser a session cookie: for a new session, under a new ticket, or as an update.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

use super::Sessions;
use super::active::ActiveSession;
use super::cookies::TooLarge;
use super::device::Device;
use super::host_cookie::HostCookies;
use super::opened::key_of;
use super::record::{Session, SessionScope};
use super::validate::Usage;
use crate::clock::Time;
use crate::people::{AccessError, AccountTie, Binding, Since};
use crate::request::{Fault, Host};
use crate::secret::{Secret, random_text};

impl Sessions {
    /// Starts a session after a sign-in, in place of any that the request has. Its lifetime starts
    /// now. `replaces` is the key of a session whose cookie the browser has and did not send.
    /// Returns the `Set-Cookie` lines.
    pub async fn create(
        &self,
        session: Session,
        request: &HeaderMap,
        client: IpAddr,
        replaces: Option<&str>,
    ) -> Result<Vec<HeaderValue>, Fault> {
        let now = self.clock.now();
        let is_stored = self.backend.stored().is_some();
        // Without `accounts`, nothing checks the generation of a cookie, which would only get longer.
        let needs_generation = is_stored || self.config.accounts.is_some();
        let session = Session {
            created: self.memory.revocations.start_for(&session, now),
            seen: now,
            expires: now + self.config.session.lifetime,
            // Only a store can list sessions, so a cookie has no use for this.
            device: is_stored.then(|| Device::new(request, client)),
            generation: if needs_generation { session.generation } else { None },
            ..session
        };
        let method = self
            .methods
            .of(&session)
            .ok_or_else(|| Fault::internal("a sign-in has no provider"))?;
        self.people.note_profile(&method.bind(&session), &session.identity, Some(now)).await?;
        if !method.can_be_asked_about(&session) {
            self.people.note_sign_in_claims(session.claims(now)).await?;
        }
        let (key, lines) = self.issue(&session, request).await?;
        // Without `accounts` no request checks the generation, and whoever has just raised it may
        // have deleted the user's sessions before this one was stored.
        if is_stored
            && self.config.accounts.is_none()
            && session.generation.is_some()
            && let Err(error) = self.people.current_standing(&method.bind(&session)).await
        {
            self.end_by_key(&key).await?;
            return Err(error.into_fault());
        }
        self.end_replaced(request, replaces, &key, &session).await?;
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
    ) -> Result<Vec<HeaderValue>, AccessError> {
        let mut session =
            Session { seen: self.clock.now(), adopted: false, ..active.record().clone() };
        change(&mut session);
        let mut binding = Binding {
            accounts: session.accounts().cloned().collect(),
            ..self.binding_of(&active.opened)?.clone()
        };
        // A local account's epoch is enough, as its sessions do not outlast an outage of the database.
        if binding.tie != AccountTie::IsAccount {
            let raised = self.people.end_everything_and_go_on(&binding).await?;
            binding.since = Since::Generation(raised.ok_or(AccessError::Ended("it was ended"))?);
        }
        session.generation = Some(self.people.current_standing(&binding).await?.generation);
        let (key, lines) = self.issue(&session, request).await.map_err(AccessError::Unavailable)?;
        self.end_scope(SessionScope::User(active.user()), Some(&key)).await?;
        Ok(lines)
    }

    /// The value of `host`'s cookie for this session.
    pub fn host_cookie(&self, session: &ActiveSession, host: &str) -> Secret {
        self.host_cookies().seal(host, &session.opened.ticket, session.record().expires)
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
            Err(AccessError::Ended(_) | AccessError::Blocked) => return Ok(None),
            Err(AccessError::Unavailable(fault)) => return Err(fault),
        };
        let line =
            self.host_cookie_line(value, session.record().transient, session.record().expires);
        Ok(Some((line, session)))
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
        if let Some(cookie) = opened.host_cookie() {
            let value = self.host_cookies().seal(&cookie.host, &opened.ticket, cookie.expires);
            // The sign-in that a replaced session is from may have been without "Remember me".
            let is_transient = opened.record.transient || opened.own_strength().is_some();
            return vec![self.host_cookie_line(&value, is_transient, cookie.expires)];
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
        if let Some(stored) = self.backend.stored() {
            stored.insert(&key, session).await?;
        }
        Ok((key, lines))
    }

    fn host_cookies(&self) -> HostCookies {
        HostCookies::new(&self.config.session.secrets)
    }

    fn host_cookie_line(&self, value: &Secret, is_transient: bool, expires: Time) -> HeaderValue {
        let max_age = (!is_transient).then(|| expires.since(self.clock.now()));
        self.host_only_cookies.set_whole_session(value.expose(), max_age)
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
