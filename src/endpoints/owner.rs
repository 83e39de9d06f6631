//! Someone who changes their own account: a local user, or a directory's user and their second factors.

use std::time::Duration;

use super::request::EndpointRequest;
use super::return_to::ReturnTo;

use crate::pages::with_cookies;
use crate::people::accounts::{Account, Unlink};
use crate::people::{AccessError, AccountTie};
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
    pub session: &'a ActiveSession,
    pub account: Account,
}

impl<'a> AccountOwner<'a> {
    /// `None` if the caller is another kind of user, which includes an email link to an account's address.
    pub async fn of(request: &'a EndpointRequest<'a>) -> Result<Option<Self>, Fault> {
        let session = request.signed_in()?;
        let record = session.record();
        let services = request.services;
        let (Some(accounts), Some(method)) =
            (services.people.accounts(), services.methods.of(record))
        else {
            return Ok(None);
        };
        let account = match method.account_tie() {
            AccountTie::IsAccount => accounts.by_id(&record.identity.subject).await?,
            AccountTie::ByAddressWithOwnFactors => Some(Account {
                email: record.identity.email.clone(),
                username: record.refresh().map(|refresh| refresh.token.expose().into()),
                ..accounts.of_directory_user(&record.identity.subject).await?
            }),
            AccountTie::None | AccountTie::ByAddress => return Ok(None),
        };
        // A directory's user who has never had a second factor is not bound to their empty account.
        let is_bound = |account: &Account| {
            !account.is_local() && account.epoch == 0
                || record.accounts().any(|bound| bound.is_current(account))
        };
        let account = account.filter(is_bound).ok_or_else(changed_meanwhile)?;
        Ok(Some(Self { request, session, account }))
    }

    /// A 404 if the caller is another kind of user.
    pub async fn required(request: &'a EndpointRequest<'a>) -> Result<Self, Fault> {
        Self::of(request).await?.ok_or_else(Fault::not_found)
    }

    /// A 404 unless the caller is a local account.
    pub async fn local(request: &'a EndpointRequest<'a>) -> Result<Self, Fault> {
        Self::of(request)
            .await?
            .filter(|owner| owner.account.is_local())
            .ok_or_else(Fault::not_found)
    }

    pub fn may_add_passkey(&self) -> bool {
        self.request
            .services
            .passkeys()
            .is_ok_and(|passkeys| passkeys.are_allowed_for(&self.account))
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

    /// Changes the account, unless something has ended its sessions meanwhile.
    pub async fn change(&self, change: impl Fn(&mut Account)) -> Result<Account, Fault> {
        let accounts = &self.request.services.second_factors()?.accounts;
        if !self.account.is_local() {
            accounts.keep_directory_account(&self.account).await?;
        }
        accounts
            .update_if_current(&self.account.binding(), change)
            .await?
            .ok_or_else(changed_meanwhile)
    }

    /// Removes the link to a provider and ends the account's sessions, in one step.
    pub async fn unlink(&self, provider: &str) -> Result<Account, Fault> {
        let accounts = &self.request.services.second_factors()?.accounts;
        self.request.services.people.end_identities_of(&self.account).await?;
        let end_sessions = |account: &mut Account| account.epoch += 1;
        let changed =
            accounts.update_and_unlink(&self.account, Unlink::Provider(provider), end_sessions);
        changed.await?.ok_or_else(changed_meanwhile)
    }

    /// Whether the session still counts as having used a second factor, after one has been removed.
    pub fn keeps_mfa(&self, changed: &Account) -> bool {
        self.session.identity().mfa && changed.has_second_factor()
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
            let mut accounts: Vec<_> = session.accounts().cloned().collect();
            accounts.retain(|bound| bound.id != changed.id);
            accounts.push(changed.binding());
            session.set_accounts(accounts);
            session.identity.mfa = mfa;
        };
        if let Some(grants) = &services.grants {
            // The new epoch has ended them. This only frees their room, so a failure does no harm.
            let _ = grants.revoke_all_of(self.session.user()).await;
        }
        services.people.end_tied_to(std::slice::from_ref(changed)).await?;
        let reissued = services.sessions.reissue(self.session, rebind, headers).await;
        let mut cookies = reissued.map_err(AccessError::into_fault)?;
        cookies.extend(services.devices.carry_over(headers, &self.account, changed));
        Ok(with_cookies(reply, cookies))
    }
}

fn changed_meanwhile() -> Fault {
    AccessError::Ended("its account has ended it").into_fault()
}
