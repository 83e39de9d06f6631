//! Someone who is signed in to a local account, and changes it.

use std::sync::Arc;
use std::time::Duration;

use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::services::Local;

use crate::pages::with_cookies;
use crate::people::accounts::Account;
use crate::request::{Fault, Reply};
use crate::session::{ActiveSession, Session};
use crate::telemetry::SecurityEvent;

/// For this long after a sign-in, the ways into the account can be changed.
pub const RECENT: Duration = Duration::from_secs(600);

pub fn is_recent(request: &EndpointRequest<'_>, session: &ActiveSession) -> bool {
    let now = request.services.clock.now();
    session.identity().signed_in.is_some_and(|at| at.is_within(RECENT, now))
}

pub struct AccountOwner<'a> {
    request: &'a EndpointRequest<'a>,
    pub(super) local: &'a Local,
    pub session: &'a ActiveSession,
    pub account: Arc<Account>,
}

impl<'a> AccountOwner<'a> {
    /// `None` if the caller is another kind of user.
    pub async fn of(request: &'a EndpointRequest<'a>) -> Result<Option<Self>, Fault> {
        let (Some(local), session) = (&request.services.local, request.signed_in()?) else {
            return Ok(None);
        };
        let account = local.users.owned_by(session).await?;
        Ok(account.map(|account| Self { request, local, session, account }))
    }

    /// A 404 if the caller is another kind of user.
    pub async fn required(request: &'a EndpointRequest<'a>) -> Result<Self, Fault> {
        Self::of(request).await?.ok_or_else(Fault::not_found)
    }

    /// A stolen cookie must not be enough to add or remove a way into the account.
    pub fn signed_in_recently(&self) -> bool {
        is_recent(self.request, self.session)
    }

    /// Logs a change to the ways into the account, and tells its owner by mail.
    pub fn report(&self, event: SecurityEvent, sentence: &str) {
        event.log(self.request.info, Some(self.session.user()));
        self.request.services.notifications.tell(&self.account, sentence);
    }

    /// The redirect to a fresh sign-in, which then leads to the local path `back`.
    pub fn sign_in_again(&self, back: &str) -> Reply {
        self.request.sign_in_again(&ReturnTo::own(back, self.request.config()))
    }

    pub async fn change(&self, change: impl Fn(&mut Account)) -> Result<Account, Fault> {
        self.local.users.change(&self.account, change).await
    }

    /// Removes the link to a provider and ends the account's sessions, in one step.
    pub async fn unlink(&self, provider: &str) -> Result<Account, Fault> {
        self.local.users.unlink(&self.account, provider).await
    }

    /// Keeps this browser signed in after a change that ended all of the account's sessions by
    /// raising its epoch. `mfa` is whether the session counts as having used a second factor.
    pub async fn reissue_session(
        &self,
        changed: &Account,
        mfa: bool,
        reply: Reply,
    ) -> Result<Reply, Fault> {
        let (services, headers) = (self.request.services, &self.request.head.headers);
        let rebind = |session: &mut Session| {
            session.account = Some(changed.binding());
            session.identity.mfa = mfa;
        };
        let mut cookies = services.sessions.reissue(self.session, rebind, headers).await?;
        cookies.extend(services.devices.carry_over(headers, &self.account, changed));
        Ok(with_cookies(reply, cookies))
    }
}
