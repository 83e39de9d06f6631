//! Ending sessions and revoking grants.

use super::{Administration, ChangeError, refused};
use crate::email::Email;
use crate::grants::Grants;
use crate::people::Name;
use crate::people::accounts::Account;
use crate::session::{SessionScope, Sessions};
use crate::store::StoreError;
use crate::telemetry::SecurityEvent;

/// How many a store had listed.
#[derive(Clone, Copy, Default)]
pub struct Ended {
    pub sessions: usize,
    pub grants: usize,
}

impl std::ops::AddAssign for Ended {
    fn add_assign(&mut self, other: Self) {
        self.sessions += other.sessions;
        self.grants += other.grants;
    }
}

/// Deletes the sessions and grants of a user whose generation or epoch has just been raised.
pub async fn delete_credentials(
    sessions: &Sessions,
    grants: Option<&Grants>,
    user: &str,
) -> Result<Ended, StoreError> {
    // A failure of the first does not spare the second.
    let sessions = sessions.end_scope(SessionScope::User(user), None).await;
    let grants = match grants {
        Some(grants) => grants.revoke_all_of(user).await?,
        None => 0,
    };
    Ok(Ended { sessions: sessions?, grants })
}

impl Administration<'_> {
    /// Says whether there was such a grant.
    pub async fn revoke_grant(&self, id: &str) -> Result<bool, ChangeError> {
        let grants = self.grants.ok_or(refused("this config has no tokens"))?;
        let Some(grant) = grants.revoke(id).await? else { return Ok(false) };
        self.record(
            SecurityEvent::GRANT_REVOKED,
            Some(&grant.user()),
            Some(&format!("{} ({id})", grant.name)),
        )
        .await;
        Ok(true)
    }

    /// Says whether there was such a session.
    pub async fn end_session(&self, key: &str, user: Option<&str>) -> Result<bool, ChangeError> {
        let existed = self.sessions.end_by_key(key).await?;
        if existed {
            self.record(SecurityEvent::SESSIONS_REVOKED, user, Some(&format!("session {key}")))
                .await;
        }
        Ok(existed)
    }

    /// Ends whatever acts in a user's name: sessions, links, half-finished sign-ins, and grants,
    /// since whoever had a session could have made one.
    pub async fn end_sessions_of(&self, user: &str) -> Result<Ended, ChangeError> {
        let mut ended = Ended::default();
        let account = match self.find_account(user).await? {
            None => {
                ended += self.end_all_of_user(user).await?;
                self.account_linked_to(user).await?
            }
            account => account,
        };
        if let Some(account) = account {
            ended += self.end_all_of_account(&account).await?;
        }
        self.record(SecurityEvent::SESSIONS_REVOKED, Some(user), None).await;
        Ok(ended)
    }

    /// Ends what is bound to an address and that no list shows: email links that have not been used,
    /// and with `accounts`, cookie sessions.
    pub async fn end_unlisted_at(&self, address: &Email) -> Result<(), ChangeError> {
        if self.people.accounts().is_some() {
            return Ok(self.people.end_everything(&Name::address(address)).await?);
        }
        for user in self.users_who_are(address) {
            self.people.end_everything(&Name::user(&user)).await?;
        }
        Ok(())
    }

    pub(super) async fn end_all_of_account(&self, account: &Account) -> Result<Ended, ChangeError> {
        self.raise_epoch(&account.id).await?;
        let mut ended = self.delete_credentials_of(&self.user(account)).await?;
        ended += self.end_tied_to(account).await?;
        Ok(ended)
    }

    /// Ends everything of the users for whom an account has a say.
    pub(super) async fn end_tied_to(&self, account: &Account) -> Result<Ended, ChangeError> {
        self.people.end_tied_to(std::slice::from_ref(account)).await?;
        let mut ended = Ended::default();
        for user in self.users_tied_to(account).await? {
            ended += self.end_all_of_user(&user).await?;
        }
        Ok(ended)
    }

    pub(super) async fn raise_epoch(&self, id: &str) -> Result<(), StoreError> {
        let Some(accounts) = self.people.accounts() else { return Ok(()) };
        let raise = |account: &mut Account| {
            account.epoch += 1;
            Some(())
        };
        accounts.update(id, raise).await.map(drop)
    }

    pub(super) async fn delete_credentials_of(&self, user: &str) -> Result<Ended, StoreError> {
        delete_credentials(self.sessions, self.grants, user).await
    }

    pub(super) async fn end_all_of_user(&self, user: &str) -> Result<Ended, StoreError> {
        // The error waits until the end: a store that is too full for this can still delete.
        let raised = self.people.end_everything(&Name::user(user)).await;
        let ended = self.delete_credentials_of(user).await?;
        raised.map(|()| ended)
    }
}
