//! The password of a local account: checking it, and choosing one.

use std::sync::Arc;

use super::authentication::{Authentication, Method};
use super::local::LocalAccounts;
use super::mail_challenge::MailboxProof;
use crate::attempt_limits::AuthnError;
use crate::people::accounts::passwords::{self, PasswordCheck};
use crate::people::accounts::{Account, Unlink};
use crate::request::{Fault, RequestInfo};
use crate::secret::Secret;
use crate::telemetry::SecurityEvent;

pub struct Passwords {
    local: Arc<LocalAccounts>,
    /// The site's name, which a guesser would try as a password.
    site: String,
}

impl Passwords {
    pub fn new(local: Arc<LocalAccounts>, site: &str) -> Self {
        Self { local, site: site.into() }
    }

    /// The rules for a new password, as a hint beside the field.
    pub fn hint(&self) -> String {
        passwords::describe(&self.local.rules)
    }

    /// The hash of a new password, or the sentence that says what is wrong with it.
    pub async fn hash_new(
        &self,
        password: Secret,
        login: &str,
    ) -> Result<Result<Secret, String>, Fault> {
        let (rules, login, site) = (self.local.rules.clone(), login.to_owned(), self.site.clone());
        passwords::run_on_hash_thread(move || {
            passwords::accept(password.expose(), &rules, &[&login, &site])
        })
        .await
    }

    /// Creates an account for an address that has answered its mail. `None` if the address has
    /// just been taken.
    pub async fn register(
        &self,
        mailbox: MailboxProof,
        name: Option<String>,
        hash: Secret,
        remember: bool,
        request: &RequestInfo,
    ) -> Result<Option<Authentication>, Fault> {
        let account = Account {
            email: Some(mailbox.email),
            name,
            password_hash: Some(hash),
            ..Account::new(self.local.clock.now())
        };
        if self.local.accounts.add(std::slice::from_ref(&account)).await?.is_err() {
            return Ok(None);
        }
        SecurityEvent::REGISTERED.log(request, Some(&self.local.user(&account)));
        Ok(Some(self.authenticated(account, remember)))
    }

    /// The sign-in with which a reset by mail begins. `None` if the address has no account.
    pub fn begin_reset(&self, mailbox: MailboxProof, remember: bool) -> Option<Authentication> {
        let authentication = self.authenticated(mailbox.account?, remember);
        Some(Authentication { generation: Some(mailbox.generation), ..authentication })
    }

    /// The same for an account whose setup link has been opened.
    pub fn begin_set_up(&self, account: Account) -> Authentication {
        self.authenticated(account, true)
    }

    /// `None` if the account has changed since `authentication` was made.
    pub async fn carry_out_reset(
        &self,
        authentication: Authentication,
        hash: &Secret,
        request: &RequestInfo,
    ) -> Result<Option<Authentication>, Fault> {
        let Some(before) = authentication.account() else { return Ok(None) };
        let set = |account: &mut Account| account.set_password(hash.clone());
        let Some(account) = self.local.accounts.update_and_unlink(before, Unlink::All, set).await?
        else {
            return Ok(None);
        };
        SecurityEvent::PASSWORD_RESET.log(request, Some(&self.local.user(&account)));
        Ok(Some(Authentication { accounts: vec![account], ..authentication }))
    }

    fn authenticated(&self, account: Account, remember: bool) -> Authentication {
        Authentication { remember, ..self.local.authenticated(account, Method::Password) }
    }
}

/// Without an account it takes as long, and refuses.
pub(super) async fn check_hash(
    local: &LocalAccounts,
    account: Option<Account>,
    password: Secret,
) -> Result<Authentication, AuthnError> {
    let stored = account.as_ref().and_then(|account| account.password_hash.clone());
    let check = move || passwords::verify(password.expose(), stored.as_ref().map(Secret::expose));
    let (PasswordCheck::Right(better_hash), Some(account)) =
        (passwords::run_on_hash_thread(check).await?, account)
    else {
        return Err(AuthnError::Rejected);
    };
    if let Some(better_hash) = better_hash {
        let upgrade = |current: &mut Account| {
            if current.password_hash == account.password_hash {
                current.password_hash = Some(better_hash.clone());
            }
        };
        local.accounts.update_if_current(&account.binding(), upgrade).await?;
    }
    Ok(local.authenticated(account, Method::Password))
}
