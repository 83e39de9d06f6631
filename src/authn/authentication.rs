//! What every way of signing in yields.

use serde::{Deserialize, Serialize};

use crate::email::Email;
use crate::identity::Identity;
use crate::people::accounts::Account;
use crate::people::{AccessError, Binding, Generation, People, Since};
use crate::policy::Assurance;
use crate::session::{ProviderTokens, Session, SignInMethods};

/// Proof that someone has just shown who they are. Only this module's sign-in methods make one.
pub struct Authentication {
    pub(super) identity: Identity,
    /// The person's addresses beside that of the identity.
    pub(super) other_addresses: Vec<Email>,
    /// In the order in which they were used.
    pub(super) methods: Vec<Method>,
    /// The accounts that have a say in this sign-in. [`Self::check`] adds those at the person's addresses.
    pub(super) accounts: Vec<Account>,
    /// The ids of the accounts whose second factor has been given.
    pub(super) passed: Vec<String>,
    /// Set by [`Self::check`].
    pub(super) generation: Option<Generation>,
    pub(super) tokens: Option<ProviderTokens>,
    /// What the provider was asked to prove, whether or not it did.
    pub(super) asked: Assurance,
    /// Whether the cookie outlasts the browser.
    pub(super) remember: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    /// `mfa` is what the provider says of its own sign-in. That does not answer an account's demand
    /// for a second step, since the account's owner has no control over it.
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

/// Why someone who has proved who they are is not let in.
pub enum SignInRefusal {
    Disabled,
    Standing(AccessError),
}

impl Method {
    fn satisfies_mfa(self) -> bool {
        matches!(
            self,
            Self::Totp | Self::RecoveryCode | Self::Passkey | Self::Provider { mfa: true }
        )
    }
}

impl Authentication {
    pub(super) fn new(identity: Identity, method: Method) -> Self {
        Self {
            identity,
            other_addresses: Vec::new(),
            methods: vec![method],
            accounts: Vec::new(),
            passed: Vec::new(),
            generation: None,
            tokens: None,
            asked: Assurance::default(),
            remember: true,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The first local account that has a say.
    pub fn account(&self) -> Option<&Account> {
        self.accounts.iter().find(|account| account.is_local())
    }

    /// The account of a directory's user, if they have signed in under another name than it has noted.
    /// A passkey finds their entry by that name.
    pub fn renamed_directory_account(&self) -> Option<Account> {
        let account = self.accounts.iter().find(|account| !account.is_local())?;
        let login = self.tokens.as_ref()?.refresh.as_ref()?.token.expose();
        let is_renamed = account.username.as_deref() != Some(login);
        is_renamed.then(|| Account { username: Some(login.into()), ..account.clone() })
    }

    /// The next account whose second factor is still to be given. Each account with a say asks for
    /// its own, so that none is a way around another.
    pub fn awaited_account(&self) -> Option<&Account> {
        let is_awaited =
            |account: &&Account| account.has_second_factor() && !self.passed.contains(&account.id);
        self.accounts.iter().find(is_awaited)
    }

    /// Asks `people` whether this person may sign in now, and binds the sign-in to their generation.
    /// It is called again at each further step.
    pub async fn check(
        &mut self,
        methods: &SignInMethods,
        people: &People,
    ) -> Result<(), SignInRefusal> {
        if self.generation.is_none() {
            let found = people.accounts_with_a_say(&self.binding(methods)?).await;
            for account in found.map_err(AccessError::from)? {
                if self.accounts.iter().all(|known| known.id != account.id) {
                    self.accounts.push(account);
                }
            }
        }
        if self.accounts.iter().any(|account| account.disabled) {
            return Err(SignInRefusal::Disabled);
        }
        let binding = self.binding(methods)?;
        let standing = people.current_standing(&binding).await;
        if let Err(AccessError::Blocked) = standing {
            people.note_profile(&binding, &self.identity, None).await.map_err(AccessError::from)?;
        }
        self.generation = Some(standing?.generation);
        Ok(())
    }

    /// The session to create. Its times are set when it is created.
    pub fn to_session(&self) -> Session {
        let mfa = self.methods.iter().any(|method| method.satisfies_mfa());
        let mut session = Session {
            identity: Identity { mfa, ..self.identity.clone() },
            other_addresses: self.other_addresses.clone(),
            generation: self.generation,
            provider_tokens: self.tokens.clone(),
            asked: self.asked,
            transient: !self.remember,
            ..Session::default()
        };
        session.set_accounts(self.accounts.iter().map(Account::binding));
        session
    }

    fn binding(&self, methods: &SignInMethods) -> Result<Binding, AccessError> {
        let session = self.to_session();
        let method =
            methods.of(&session).ok_or(AccessError::Ended("its provider has left the config"))?;
        let since = self.generation.map_or(Since::Now, Since::Generation);
        Ok(Binding { since, ..method.bind(&session) })
    }
}

impl From<AccessError> for SignInRefusal {
    fn from(error: AccessError) -> Self {
        Self::Standing(error)
    }
}
