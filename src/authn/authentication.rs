//! What every way of signing in yields.

use serde::{Deserialize, Serialize};

use crate::identity::Identity;
use crate::people::accounts::Account;
use crate::policy::Assurance;
use crate::session::{ProviderTokens, Session};

/// Proof that someone has just shown who they are. Only this module's sign-in methods make one.
pub struct Authentication {
    pub(super) identity: Identity,
    /// In the order in which they were used.
    pub(super) methods: Vec<Method>,
    /// The local account that has a say in this sign-in.
    pub(super) account: Option<Account>,
    pub(super) tokens: Option<ProviderTokens>,
    /// What the provider was asked to prove, whether or not it did.
    pub(super) asked: Assurance,
    /// Whether the cookie outlasts the browser.
    pub(super) remember: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    /// `mfa` is what the provider says of its own sign-in.
    Provider {
        mfa: bool,
    },
    Password,
    EmailLink,
    Totp,
    RecoveryCode,
    /// Always with user verification, so it is two factors by itself.
    Passkey,
}

impl Method {
    /// Whether it answers an account's demand for a second step. A provider's second factor does
    /// not, since the account's owner has no control over it.
    fn is_second_step(self) -> bool {
        matches!(self, Self::Totp | Self::RecoveryCode | Self::Passkey)
    }

    fn satisfies_mfa(self) -> bool {
        self.is_second_step() || self == Self::Provider { mfa: true }
    }
}

impl Authentication {
    pub(super) fn new(identity: Identity, method: Method) -> Self {
        Self {
            identity,
            methods: vec![method],
            account: None,
            tokens: None,
            asked: Assurance::default(),
            remember: true,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn account(&self) -> Option<&Account> {
        self.account.as_ref()
    }

    pub fn needs_second_step(&self) -> bool {
        self.account.as_ref().is_some_and(Account::has_second_factor)
            && !self.methods.iter().any(|method| method.is_second_step())
    }

    /// The session to create. Its times are set when it is created.
    pub fn to_session(&self) -> Session {
        let mfa = self.methods.iter().any(|method| method.satisfies_mfa());
        Session {
            identity: Identity { mfa, ..self.identity.clone() },
            account: self.account.as_ref().map(Account::binding),
            provider_tokens: self.tokens.clone(),
            asked: self.asked,
            transient: !self.remember,
            ..Session::default()
        }
    }
}
