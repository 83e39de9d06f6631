//! Local accounts as users of the `password` provider, whichever way they sign in.

use std::sync::Arc;

use super::authentication::{Authentication, Method};
use crate::clock::Clock;
use crate::config::Config;
use crate::identity::Identity;
use crate::people::accounts::{Account, Accounts, Unlink};
use crate::request::Fault;
use crate::seal::Sealer;
use crate::session::ActiveSession;

#[derive(Clone)]
pub struct LocalAccounts {
    /// The id of the `password` provider.
    pub provider: String,
    pub accounts: Arc<Accounts>,
    pub(super) clock: Clock,
}

/// Seals what one step of a local sign-in hands to the next.
pub fn step_sealer(config: &Config) -> Sealer {
    Sealer::new(&config.session.secrets, "local sign-in")
}

fn changed_meanwhile() -> Fault {
    Fault::forbidden("Your account has just changed. Please sign in again.")
}

impl LocalAccounts {
    pub fn new(provider: &str, accounts: Arc<Accounts>, clock: Clock) -> Self {
        Self { provider: provider.into(), accounts, clock }
    }

    pub fn user(&self, account: &Account) -> String {
        format!("{}:{}", self.provider, account.id)
    }

    /// The account whose owner is signed in with this session. `None` for any other user, which
    /// includes an email link to the account's address.
    pub async fn owned_by(&self, session: &ActiveSession) -> Result<Option<Arc<Account>>, Fault> {
        match &session.record().account {
            Some(binding) if session.identity().provider == self.provider => {
                Ok(self.accounts.bound_to(binding).await?)
            }
            _ => Ok(None),
        }
    }

    /// Changes an account for its owner, unless something has ended the owner's session meanwhile.
    pub async fn change(
        &self,
        account: &Account,
        change: impl Fn(&mut Account),
    ) -> Result<Account, Fault> {
        let changed = self.accounts.update_if_current(&account.binding(), change).await?;
        changed.ok_or_else(changed_meanwhile)
    }

    /// Like [`Self::change`]. It removes the link to a provider and ends the account's sessions.
    pub async fn unlink(&self, account: &Account, provider: &str) -> Result<Account, Fault> {
        let changed = self
            .accounts
            .update_and_unlink(&account.binding(), Unlink::Provider(provider), |account| {
                account.epoch += 1
            })
            .await?;
        changed.ok_or_else(changed_meanwhile)
    }

    pub(super) fn authenticated(&self, account: Account, method: Method) -> Authentication {
        // Groups stay out of the session, as every request takes them from the account.
        let identity = Identity {
            groups: Vec::new(),
            signed_in: Some(self.clock.now()),
            ..account.identity(&self.provider)
        };
        Authentication { account: Some(account), ..Authentication::new(identity, method) }
    }
}
