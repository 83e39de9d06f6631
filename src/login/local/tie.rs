//! How a session stands and falls with its account.

use std::sync::Arc;

use super::Owner;
use crate::accounts::Account;
use crate::identity::Identity;
use crate::login::{Call, Login};
use crate::pages::{Notice, with_cookies};
use crate::request::{Fault, Reply};
use crate::session::{AccountBinding, ActiveSession, Scope, Session};

pub fn tie(account: &Account) -> AccountBinding {
    AccountBinding { id: account.id.clone(), epoch: account.epoch }
}

pub fn is_current(tie: &AccountBinding, account: &Account) -> bool {
    account.epoch == tie.epoch && !account.disabled
}

impl Login {
    /// Whether [`Self::with_account`] applies.
    pub fn depends_on_account(&self, session: &Session) -> bool {
        session.account.is_some()
            || self.accounts.is_some()
                && self.config.email_link().is_some_and(|(id, _)| id == session.identity.provider)
    }

    /// Through the account, "all other sessions" reaches every replica on any store.
    pub(in crate::login) async fn end_others_of_account(
        &self,
        call: &Call<'_>,
        active: &ActiveSession,
    ) -> Result<Option<Reply>, Fault> {
        let Some(owner) = self.owner(active).await? else { return Ok(None) };
        let account = self.change(&owner, |account| account.epoch += 1).await?;
        self.reissue_session(
            call,
            &owner,
            &account,
            active.session.identity.mfa,
            self.back_to_account(call, Notice::SESSIONS_ENDED),
        )
        .await
        .map(Some)
    }

    /// A session as its account now has it. Nothing comes back if the account has ended it.
    pub async fn with_account(
        &self,
        active: Arc<ActiveSession>,
    ) -> Result<Option<Arc<ActiveSession>>, Fault> {
        if let (Some(accounts), Some(email), None) =
            (&self.accounts, &active.session.identity.email, &active.session.account)
        {
            // The address has got an account since this email link was used.
            let untouched =
                accounts.recent(email.as_str()).await?.is_none_or(|account| account.epoch == 0);
            return Ok(untouched.then_some(active));
        }
        Ok(match self.account_of(&active.session).await? {
            Some(account) if self.is_account(&active.session.identity) => {
                Some(active.with_groups(&account.groups))
            }
            account => account.map(|_| active),
        })
    }

    /// After a change that raised the account's epoch: this browser alone stays signed in.
    pub(super) async fn reissue_session(
        &self,
        call: &Call<'_>,
        owner: &Owner<'_>,
        account: &Account,
        mfa: bool,
        reply: Reply,
    ) -> Result<Reply, Fault> {
        let old = &owner.active.session;
        let session = Session {
            identity: Identity {
                mfa,
                signed_in: old.identity.signed_in,
                ..owner.local.identity(account)
            },
            account: Some(tie(account)),
            transient: old.transient,
            grant: old.grant.clone(),
            ..Session::default()
        };
        self.sessions.end_scope(Scope::User(&owner.active.user), None).await?;
        Ok(with_cookies(reply, self.begin_session(call, session).await?))
    }

    /// Changes the owner's account, unless something has ended the session meanwhile.
    pub(super) async fn change(
        &self,
        owner: &Owner<'_>,
        change: impl Fn(&mut Account),
    ) -> Result<Account, Fault> {
        let tie = tie(&owner.account);
        let changed = owner
            .local
            .accounts
            .update(&tie.id, |account| is_current(&tie, account).then(|| change(account)));
        changed
            .await?
            .ok_or_else(|| Fault::forbidden("Your account has just changed. Please sign in again."))
    }

    /// An email link to an account's address is tied to that account, but is another user.
    fn is_account(&self, identity: &Identity) -> bool {
        self.config.password().is_some_and(|(provider, _)| provider == identity.provider)
    }

    pub(super) async fn owner<'a>(
        &'a self,
        active: &'a ActiveSession,
    ) -> Result<Option<Owner<'a>>, Fault> {
        let Some(local) = self.local().filter(|_| self.is_account(&active.session.identity)) else {
            return Ok(None);
        };
        Ok(self.account_of(&active.session).await?.map(|account| Owner { local, active, account }))
    }

    pub(super) async fn account_of(
        &self,
        session: &Session,
    ) -> Result<Option<Arc<Account>>, Fault> {
        let Some((accounts, tie)) = self.accounts.as_ref().zip(session.account.as_ref()) else {
            return Ok(None);
        };
        let mut account = accounts.recent(&tie.id).await?;
        // The session is newer than what this replica has read.
        if account.as_ref().is_some_and(|account| account.epoch < tie.epoch) {
            accounts.forget(&tie.id);
            account = accounts.recent(&tie.id).await?;
        }
        Ok(account.filter(|account| is_current(tie, account)))
    }
}
