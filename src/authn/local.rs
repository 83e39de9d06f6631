//! Local accounts as users of the `password` provider, whichever way they sign in.

use std::sync::Arc;

use super::authentication::{Authentication, Method};
use super::oauth::Providers;
use crate::clock::Clock;
use crate::config::{Config, PasswordRules};
use crate::identity::Identity;
use crate::people::AccountTie;
use crate::people::accounts::{Account, Accounts};
use crate::seal::Sealer;
use crate::session::{Entrance, Session, SignInMethod};

pub struct LocalAccounts {
    /// The id of the `password` provider.
    pub provider: String,
    pub rules: PasswordRules,
    pub accounts: Arc<Accounts>,
    /// Those at which an identity can be linked to an account.
    pub(super) linkable: Arc<Providers>,
    pub(super) clock: Clock,
}

/// Seals what one step of a local sign-in hands to the next.
pub fn step_sealer(config: &Config) -> Sealer {
    Sealer::new(&config.session.secrets, "local sign-in")
}

impl LocalAccounts {
    pub fn new(
        provider: &str,
        rules: &PasswordRules,
        accounts: &Arc<Accounts>,
        linkable: &Arc<Providers>,
        clock: &Clock,
    ) -> Self {
        Self {
            provider: provider.into(),
            rules: rules.clone(),
            accounts: accounts.clone(),
            linkable: linkable.clone(),
            clock: clock.clone(),
        }
    }

    pub fn user(&self, account: &Account) -> String {
        format!("{}:{}", self.provider, account.id)
    }

    pub(super) fn authenticated(&self, account: Account, method: Method) -> Authentication {
        // Groups stay out of the session, as every request takes them from the account.
        let identity = Identity {
            groups: Vec::new(),
            signed_in: Some(self.clock.now()),
            ..account.identity(&self.provider)
        };
        Authentication {
            passed: Vec::from_iter((method == Method::Passkey).then(|| account.id.clone())),
            accounts: vec![account],
            ..Authentication::new(identity, method)
        }
    }
}

impl SignInMethod for LocalAccounts {
    fn id(&self) -> &str {
        &self.provider
    }

    fn issuer(&self) -> &str {
        "local"
    }

    fn entrance(&self) -> Entrance {
        Entrance::PasswordForm
    }

    /// A session that began with a linked identity also ends with that identity's provider.
    fn recognizes(&self, session: &Session) -> bool {
        session.account.as_ref().is_some_and(|account| account.id == session.identity.subject)
            && session.provider_tokens.as_ref().is_none_or(|tokens| {
                self.linkable
                    .get(&tokens.provider)
                    .is_some_and(|provider| provider.has_issued(tokens))
            })
    }

    fn account_tie(&self) -> AccountTie {
        AccountTie::IsAccount
    }

    fn can_be_asked_about(&self, _: &Session) -> bool {
        true
    }
}
