//! Signing in with the password of a local account, and choosing one.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use tokio::time::{Instant, sleep_until};

use super::authentication::{Authentication, AuthnError, Method};
use super::device_cookie::DeviceCookies;
use super::local::LocalAccounts;
use super::mail_challenge::MailboxProof;
use super::rate_limit::{Limit, RateLimiter};
use super::totp::PendingSignIn;
use crate::accounts::passwords::{self, PasswordCheck};
use crate::accounts::{Account, Unlink, login_name};
use crate::config::PasswordRules;
use crate::request::{Fault, RequestInfo};
use crate::secret::Secret;
use crate::telemetry::SecurityEvent;

/// No refusal comes sooner, so that an imported hash does not stand out by its speed.
const REFUSAL_TIME: Duration = Duration::from_millis(400);

pub struct Passwords {
    local: LocalAccounts,
    rules: PasswordRules,
    /// The site's name, which a guesser would try as a password.
    site: String,
    limiter: Arc<RateLimiter>,
    devices: Arc<DeviceCookies>,
}

/// How a reset by mail ends.
pub enum Reset {
    Done(Authentication),
    /// The mailbox alone is not enough, so the new password waits for the second factor.
    AfterSecondFactor(PendingSignIn),
    /// The account has changed since the mail was sent.
    Stale,
}

impl Passwords {
    pub fn new(
        local: LocalAccounts,
        rules: &PasswordRules,
        site: &str,
        limiter: Arc<RateLimiter>,
        devices: Arc<DeviceCookies>,
    ) -> Self {
        Self { local, rules: rules.clone(), site: site.into(), limiter, devices }
    }

    /// The rules for a new password, as a hint beside the field.
    pub fn hint(&self) -> String {
        passwords::describe(&self.rules)
    }

    /// Checks a password under the rate limits. An unknown name is refused like a wrong password.
    pub async fn verify(
        &self,
        typed_login: &str,
        password: Secret,
        remember: bool,
        headers: &HeaderMap,
        request: &RequestInfo,
    ) -> Result<Authentication, AuthnError> {
        let (login, started) = (login_name(typed_login).unwrap_or_default(), Instant::now());
        let account = self.local.accounts.by_login(&login).await?;
        // What was typed is never logged, as it may be a password in the wrong field.
        let user = account.as_ref().map(|account| self.local.user(account));
        let device = account
            .as_ref()
            .and_then(|account| Some((self.devices.id_in(headers, account)?, account)));
        let limits: Vec<_> = match device {
            Some((device, account)) => {
                Limit::passwords_in_known_browser(&device, &account.id).into()
            }
            None => Limit::passwords(&login, request.client).into(),
        };
        let checked = self.check_hash(account, password);
        match self.limiter.count_rejection(&limits, request, user.as_deref(), checked).await {
            Ok(account) => Ok(self.authenticated(account, remember)),
            Err(AuthnError::Rejected) => {
                SecurityEvent::WRONG_PASSWORD.log(request, user.as_deref());
                sleep_until(started + REFUSAL_TIME).await;
                Err(AuthnError::Rejected)
            }
            Err(fault) => Err(fault),
        }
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

    async fn check_hash(
        &self,
        account: Option<Account>,
        password: Secret,
    ) -> Result<Account, AuthnError> {
        let stored = account.as_ref().and_then(|account| account.password_hash.clone());
        let check =
            move || passwords::verify(password.expose(), stored.as_ref().map(Secret::expose));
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
            self.local.accounts.update_if_current(&account.binding(), upgrade).await?;
        }
        Ok(account)
    }
}
