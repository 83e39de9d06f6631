//! The second step of a sign-in, with an authenticator app or a recovery code. Until it is done
//! there is no session, only a sealed cookie that says how far the sign-in has come.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};

use super::authentication::{Authentication, Method};
use super::local::{LocalAccounts, step_sealer};
use crate::attempt_limits::AuthnError;
use crate::attempt_limits::{Limit, RateLimiter};
use crate::config::Config;
use crate::people::accounts::{Account, Totp, TotpKeys};
use crate::request::{Fault, RequestInfo};
use crate::seal::{Sealer, derive_key};
use crate::secret::Secret;
use crate::session::{ActiveSession, Cookies, Session};
use crate::telemetry::{SecurityEvent, metrics};

const PENDING: &str = ".pending";
const LIFETIME: Duration = Duration::from_secs(600);

pub struct SecondFactors {
    local: LocalAccounts,
    limiter: Arc<RateLimiter>,
    sealer: Sealer,
    cookies: Arc<Cookies>,
    enrolment_key: [u8; 32],
    keys: TotpKeys,
}

/// A sign-in that has passed its first step.
#[derive(Serialize, Deserialize)]
pub struct PendingSignIn {
    session: Session,
    #[serde(default)]
    methods: Vec<Method>,
    /// The hash from a reset, which takes effect only after the second step.
    pub new_password: Option<Secret>,
}

impl PendingSignIn {
    pub fn new(first_step: &Authentication, new_password: Option<Secret>) -> Self {
        Self { session: first_step.to_session(), methods: first_step.methods.clone(), new_password }
    }

    pub(super) fn completed(&self, second_step: Method, account: Account) -> Authentication {
        let Session { identity, provider_tokens, asked, transient, .. } = self.session.clone();
        let methods = [&self.methods[..], &[second_step]].concat();
        Authentication {
            identity,
            methods,
            account: Some(account),
            tokens: provider_tokens,
            asked,
            remember: !transient,
        }
    }
}

impl SecondFactors {
    pub fn new(
        config: &Config,
        local: LocalAccounts,
        limiter: Arc<RateLimiter>,
        cookies: Arc<Cookies>,
    ) -> Self {
        let enrolment_key = derive_key(&config.session.secrets[0], "totp enrolment");
        Self {
            local,
            limiter,
            sealer: step_sealer(config),
            cookies,
            enrolment_key,
            keys: TotpKeys::new(config.account_secrets()),
        }
    }

    pub fn set_cookie(&self, pending: &PendingSignIn) -> HeaderValue {
        let sealed = self.sealer.seal(PENDING, pending, self.local.clock.now() + LIFETIME);
        self.cookies.set(PENDING, &sealed, LIFETIME)
    }

    pub fn delete_cookie(&self) -> HeaderValue {
        self.cookies.delete(PENDING)
    }

    /// The browser's pending sign-in and its account. `None` if there is none, it has expired, or
    /// the account has changed since the first step.
    pub async fn pending_in(
        &self,
        headers: &HeaderMap,
    ) -> Result<Option<(PendingSignIn, Arc<Account>)>, Fault> {
        let sealed = self.cookies.get(headers, PENDING).unwrap_or_default();
        let Some(opened) =
            self.sealer.open::<PendingSignIn>(PENDING, sealed, self.local.clock.now())
        else {
            return Ok(None);
        };
        let Some(binding) = &opened.value.session.account else { return Ok(None) };
        Ok(self.local.accounts.bound_to(binding).await?.map(|account| (opened.value, account)))
    }

    /// Checks a code from the app or a recovery code, and uses it up.
    pub async fn verify(
        &self,
        pending: &PendingSignIn,
        account: &Account,
        code: &str,
        request: &RequestInfo,
    ) -> Result<Authentication, AuthnError> {
        let identity = &pending.session.identity;
        let user = identity.user();
        // A recovery code cannot be guessed, so it works even while a stranger's guesses have
        // used up the account's attempts at the app's codes.
        let (method, limits) = if Totp::is_recovery_code(code) {
            (Method::RecoveryCode, vec![Limit::attempts_from(request.client)])
        } else {
            (Method::Totp, Limit::second_factors(&account.id).into())
        };
        let spent = self
            .limiter
            .count_rejection(&limits, request, Some(&user), self.spend(account, code))
            .await;
        if let Err(AuthnError::Rejected) = spent {
            SecurityEvent::WRONG_SECOND_FACTOR.log(request, Some(&user));
            metrics::LOGINS.count([&identity.provider, "failure"]);
        }
        let account = spent?;
        if method == Method::RecoveryCode {
            SecurityEvent::RECOVERY_CODE_USED.log(request, Some(&user));
        }
        Ok(pending.completed(method, account))
    }

    /// The key to set up. It is the same for the whole session, as phones reload the page on the
    /// way back from the authenticator app.
    pub fn key_to_enrol(&self, session: &ActiveSession) -> Totp {
        Totp::new(&session.derive(&self.enrolment_key)[..20])
    }

    /// Turns the second factor on if `code` fits the session's key. Returns the changed account
    /// and its recovery codes.
    pub async fn enrol(
        &self,
        session: &ActiveSession,
        account: &Account,
        code: &str,
        request: &RequestInfo,
    ) -> Result<(Account, Vec<String>), AuthnError> {
        let (mut totp, limits) = (self.key_to_enrol(session), Limit::second_factors(&account.id));
        let key = totp.secret.clone();
        let checked = async {
            totp.spend(Some(&key), code, self.local.clock.now()).ok_or(AuthnError::Rejected)
        };
        self.limiter.count_rejection(&limits, request, Some(session.user()), checked).await?;
        let codes = Totp::new_recovery_codes();
        totp.set_recovery_codes(&codes);
        totp.secret = self.keys.seal(&key, &account.id);
        let account =
            self.local.change(account, |account| account.set_totp(Some(totp.clone()))).await?;

        Ok((account, codes))
    }

    async fn spend(&self, account: &Account, code: &str) -> Result<Account, AuthnError> {
        let (binding, now) = (account.binding(), self.local.clock.now());
        let key = account.totp.as_ref().map(|totp| self.keys.open(totp, &account.id));
        if matches!(key, Some(None)) && !Totp::is_recovery_code(code) {
            return Err(Fault::unavailable(
                "this account's TOTP key is sealed with a secret that is not in `accounts.secrets`",
            )
            .into());
        }
        let key = key.flatten();
        let spend = |current: &mut Account| {
            if !binding.is_current(current) {
                return None;
            }
            current.totp.as_mut()?.spend(key.as_ref(), code, now)
        };
        self.local.accounts.update(&binding.id, spend).await?.ok_or(AuthnError::Rejected)
    }
}
