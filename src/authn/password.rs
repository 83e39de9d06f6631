//! The password of a local account: checking it, and choosing one.

use super::authentication::{Authentication, Method};
use super::local::LocalAccounts;
use super::mail_challenge::MailboxProof;
use super::totp::PendingSignIn;
use crate::attempt_limits::AuthnError;
use crate::config::PasswordRules;
use crate::people::accounts::passwords::{self, PasswordCheck};
use crate::people::accounts::{Account, Unlink};
use crate::request::{Fault, RequestInfo};
use crate::secret::Secret;
use crate::telemetry::SecurityEvent;

pub struct Passwords {
    local: LocalAccounts,
    rules: PasswordRules,
    /// The site's name, which a guesser would try as a password.
    site: String,
}

/// How a reset by a link or a code ends.
pub enum Reset {
    Done(Authentication),
    /// The mailbox alone is not enough, so the new password waits for the second factor.
    AfterSecondFactor(PendingSignIn),
    /// The account has changed since the mail was sent.
    Stale,
}

impl Passwords {
    pub fn new(local: LocalAccounts, rules: &PasswordRules, site: &str) -> Self {
        Self { local, rules: rules.clone(), site: site.into() }
    }

    /// The rules for a new password, as a hint beside the field.
    pub fn hint(&self) -> String {
        passwords::describe(&self.rules)
    }

    /// The hash of a new password, or the sentence that says what is wrong with it.
    pub async fn hash_new(
        &self,
        password: Secret,
        login: &str,
    ) -> Result<Result<Secret, String>, Fault> {
        let (rules, login, site) = (self.rules.clone(), login.to_owned(), self.site.clone());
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

    /// Sets a new password for the account of an address that has answered its mail.
    pub async fn reset(
        &self,
        mailbox: MailboxProof,
        hash: Secret,
        remember: bool,
        request: &RequestInfo,
    ) -> Result<Reset, Fault> {
        let Some(account) = mailbox.account else { return Ok(Reset::Stale) };
        self.set_up(account, hash, remember, request).await
    }

    /// Sets a new password for an account whose mail has been answered, or whose setup link has been opened.
    pub async fn set_up(
        &self,
        account: Account,
        hash: Secret,
        remember: bool,
        request: &RequestInfo,
    ) -> Result<Reset, Fault> {
        let authentication = self.authenticated(account, remember);
        if authentication.needs_second_step() {
            return Ok(Reset::AfterSecondFactor(PendingSignIn::new(&authentication, Some(hash))));
        }
        Ok(self
            .carry_out_reset(authentication, &hash, request)
            .await?
            .map_or(Reset::Stale, Reset::Done))
    }

    /// `None` if the account has changed since `authentication` was made.
    pub async fn carry_out_reset(
        &self,
        authentication: Authentication,
        hash: &Secret,
        request: &RequestInfo,
    ) -> Result<Option<Authentication>, Fault> {
        let Some(binding) = authentication.account().map(Account::binding) else { return Ok(None) };

        let set = |account: &mut Account| account.set_password(hash.clone());
        let Some(account) =
            self.local.accounts.update_and_unlink(&binding, Unlink::All, set).await?
        else {
            return Ok(None);
        };
        SecurityEvent::PASSWORD_RESET.log(request, Some(&self.local.user(&account)));
        Ok(Some(Authentication { account: Some(account), ..authentication }))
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
