//! A name and a password, checked under one set of rate limits against local accounts and the directory.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use tokio::time::{Instant, sleep_until};

use super::authentication::Authentication;
use super::device_cookie::DeviceCookies;
use super::ldap::Directory;
use super::local::LocalAccounts;
use super::password::check_hash;
use crate::attempt_limits::AuthnError;
use crate::attempt_limits::{Limit, RateLimiter};
use crate::people::accounts::{Account, login_name, plain_text};
use crate::request::{Fault, RequestInfo};
use crate::secret::Secret;
use crate::telemetry::SecurityEvent;

/// No refusal comes sooner, so that an imported hash or a directory's user does not stand out by its speed.
const REFUSAL_TIME: Duration = Duration::from_millis(400);

#[derive(Clone)]
pub struct PasswordForm {
    pub local: Option<Arc<LocalAccounts>>,
    pub directory: Option<Arc<Directory>>,
    pub limiter: Arc<RateLimiter>,
    pub devices: Arc<DeviceCookies>,
}

struct Attempt<'a> {
    login: &'a str,
    password: Secret,
    limits: &'a [Limit],
    /// For the log.
    user: Option<&'a str>,
    request: &'a RequestInfo,
}

impl PasswordForm {
    /// The id of the provider that a failure is counted for. `None` if there is no such form.
    pub fn provider(&self) -> Option<&str> {
        self.local
            .as_ref()
            .map(|local| &*local.provider)
            .or(self.directory.as_ref().map(|directory| &*directory.id))
    }

    pub fn local_only(&self) -> Self {
        Self { directory: None, ..self.clone() }
    }

    /// An unknown name is refused like a wrong password. The directory is asked after every local
    /// refusal, since the answers would otherwise show which names are local.
    pub async fn verify(
        &self,
        typed_login: &str,
        password: Secret,
        remember: bool,
        headers: &HeaderMap,
        request: &RequestInfo,
    ) -> Result<Authentication, AuthnError> {
        let (local_login, started) = (login_name(typed_login), Instant::now());
        let account = match &self.local {
            Some(local) => {
                local.accounts.by_login(local_login.as_deref().unwrap_or_default()).await?
            }
            None => None,
        };
        // A directory's names can have spaces and other signs.
        let login = local_login
            .or_else(|| plain_text(typed_login).map(|text| text.to_lowercase()))
            .unwrap_or_default();
        // What was typed is never logged, as it may be a password in the wrong field.
        let user =
            self.local.as_ref().zip(account.as_ref()).map(|(local, account)| local.user(account));
        let device = account
            .as_ref()
            .and_then(|account| Some((self.devices.id_in(headers, account)?, account)));
        let limits: Vec<_> = match device {
            Some((device, account)) => {
                Limit::passwords_in_known_browser(&device, &account.id).into()
            }
            None => Limit::passwords(&login, request.client).into(),
        };
        let attempt =
            Attempt { login: &login, password, limits: &limits, user: user.as_deref(), request };
        let mut over_limit = None;
        let checked = Box::pin(self.check(&attempt, account, &mut over_limit));
        match self.limiter.count_rejection(&limits, request, user.as_deref(), checked).await {
            Ok(authentication) => Ok(Authentication { remember, ..authentication }),
            Err(AuthnError::Rejected) => {
                SecurityEvent::WRONG_PASSWORD.log(request, user.as_deref());
                sleep_until(started + REFUSAL_TIME).await;
                Err(over_limit.map_or(AuthnError::Rejected, AuthnError::Fault))
            }
            Err(fault) => Err(fault),
        }
    }

    /// `over_limit` is set if a limit kept the local password from being tried, so that a refusal can say so.
    async fn check(
        &self,
        attempt: &Attempt<'_>,
        account: Option<Account>,
        over_limit: &mut Option<Fault>,
    ) -> Result<Authentication, AuthnError> {
        let Some(local) = &self.local else { return self.ask_directory(attempt).await };
        let is_local_password = check_hash(local, account, attempt.password.clone());
        if self.directory.is_none() {
            return is_local_password.await;
        }
        // An attempt that the directory cannot judge must not lock its users out once it is back. But it
        // was a guess at a local password too, so it counts against limits that hold only for those.
        let limits: Vec<_> = attempt.limits.iter().map(Limit::during_outage).collect();
        let mut outage = None;
        let both = async {
            let outcome = match is_local_password.await {
                Err(AuthnError::Rejected) => self.ask_directory(attempt).await,
                outcome => return Ok(outcome),
            };
            let Err(AuthnError::Fault(fault)) = outcome else { return Ok(outcome) };
            outage = Some(fault);
            Err(AuthnError::Rejected)
        };
        match self.limiter.count_rejection(&limits, attempt.request, attempt.user, both).await {
            Ok(outcome) => outcome,
            Err(AuthnError::Rejected) => {
                Err(outage.map_or(AuthnError::Rejected, AuthnError::Fault))
            }
            Err(AuthnError::Fault(fault)) => {
                *over_limit = Some(fault);
                self.ask_directory(attempt).await
            }
        }
    }

    async fn ask_directory(&self, attempt: &Attempt<'_>) -> Result<Authentication, AuthnError> {
        if attempt.login.is_empty() {
            return Err(AuthnError::Rejected);
        }
        let directory = self.directory.as_ref().ok_or(AuthnError::Rejected)?;
        directory.verify(attempt.login, &attempt.password, &self.limiter, attempt.request).await
    }
}
