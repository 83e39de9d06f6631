//! The second step of a sign-in with an authenticator app or a recovery code, and setting the app up.

use std::sync::Arc;

use super::authentication::{Authentication, Method};
use super::pending::Pending;
use crate::attempt_limits::{AuthnError, Limit, RateLimiter};
use crate::clock::Clock;
use crate::config::Config;
use crate::people::accounts::{Account, Accounts, Totp, TotpKeys};
use crate::request::{Fault, RequestInfo};
use crate::seal::derive_key;
use crate::session::ActiveSession;
use crate::telemetry::{SecurityEvent, metrics};

pub struct AuthenticatorApps {
    accounts: Arc<Accounts>,
    limiter: Arc<RateLimiter>,
    enrolment_key: [u8; 32],
    keys: TotpKeys,
    clock: Clock,
}

impl AuthenticatorApps {
    pub fn new(
        config: &Config,
        accounts: Arc<Accounts>,
        limiter: Arc<RateLimiter>,
        clock: Clock,
    ) -> Self {
        Self {
            enrolment_key: derive_key(&config.session.secrets[0], "totp enrolment"),
            keys: TotpKeys::new(config.account_secrets()),
            accounts,
            limiter,
            clock,
        }
    }

    /// Checks a code from the app or a recovery code, and uses it up.
    pub async fn verify(
        &self,
        pending: &Pending,
        code: &str,
        request: &RequestInfo,
    ) -> Result<Authentication, AuthnError> {
        let account = &pending.awaited;
        let identity = pending.identity();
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

    /// The second factor to save for the account and its recovery codes, if `code` fits the session's key.
    pub async fn enrol(
        &self,
        session: &ActiveSession,
        account: &Account,
        code: &str,
        request: &RequestInfo,
    ) -> Result<(Totp, Vec<String>), AuthnError> {
        let (mut totp, limits) = (self.key_to_enrol(session), Limit::second_factors(&account.id));
        let key = totp.secret.clone();
        let checked =
            async { totp.spend(Some(&key), code, self.clock.now()).ok_or(AuthnError::Rejected) };
        self.limiter.count_rejection(&limits, request, Some(session.user()), checked).await?;
        let codes = Totp::new_recovery_codes();
        totp.set_recovery_codes(&codes);
        totp.secret = self.keys.seal(&key, &account.id);
        Ok((totp, codes))
    }

    async fn spend(&self, account: &Account, code: &str) -> Result<Account, AuthnError> {
        let (binding, now) = (account.binding(), self.clock.now());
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
        self.accounts.update(&binding.id, spend).await?.ok_or(AuthnError::Rejected)
    }
}
