//! The second step of a sign-in. Until it is done there is no session, only a sealed note of one.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::limit::Limit;
use super::{is_current, tie};
use crate::accounts::{Account, Totp};
use crate::login::{Call, Login, ReturnTo};
use crate::pages::{Notice, SecondFactor, with_cookies};
use crate::request::{Fault, Reply};
use crate::secret::Secret;
use crate::session::Session;
use crate::telemetry::{SecurityEvent, metrics};

const PENDING: &str = ".pending";
const LIFETIME: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize)]
pub struct Pending {
    pub session: Session,
    /// The hash from a reset, which the mailbox alone is not enough to carry out.
    pub new_password: Option<Secret>,
}

impl Login {
    pub(super) fn ask_for_second_factor(
        &self,
        call: &Call<'_>,
        pending: &Pending,
        to: &ReturnTo,
    ) -> Reply {
        let sealed = self.forms.seal(PENDING, pending, self.clock.now() + LIFETIME);
        let reply = call.redirect(&self.link(call, "second_factor", &[to.as_param()]));
        with_cookies(reply, [self.sessions.cookies.set(PENDING, &sealed, LIFETIME)])
    }

    pub(super) async fn second_factor(&self, call: &Call<'_>) -> Result<Reply, Fault> {
        let local = self.local().ok_or_else(Fault::not_found)?;
        let (to, now) = (ReturnTo::from_params(&call.params, &self.config)?, self.clock.now());
        let expired = || Ok(self.try_again(call, Notice::EXPIRED, &to));
        let sealed = self.sessions.cookies.get(&call.head.headers, PENDING).unwrap_or_default();
        let Some(Pending { mut session, new_password }) =
            self.forms.open(PENDING, sealed, now).map(|opened| opened.value)
        else {
            return expired();
        };
        let Some(before) = self.account_of(&session).await?.map(|account| tie(&account)) else {
            return expired();
        };
        let sign_in = self.link(call, "sign_in", &[to.as_param(), ("switch", "1")]);
        let page = |error| {
            self.form_page(call, &SecondFactor { sign_in: &sign_in, rd: to.as_param().1, error })
        };
        if !call.is_post() {
            return Ok(page(None));
        }

        let (user, code) = (session.identity.user(), call.params.get("code").unwrap_or_default());
        // Nobody can guess a recovery code, so it also works while another's guesses hold up the app's.
        let recovery = Totp::is_recovery_code(code);
        let limits = if recovery {
            vec![Limit::attempts_from(call.info.client)]
        } else {
            Limit::second_factors(&before.id).into()
        };
        self.charge(call, &limits, Some(&user)).await?;
        let spend = |account: &mut Account| {
            is_current(&before, account).then_some(account)?.totp.as_mut()?.spend(code, now)
        };
        if local.accounts.update(&before.id, spend).await?.is_none() {
            call.audit(SecurityEvent::WRONG_SECOND_FACTOR, Some(&user));
            metrics::LOGINS.count([&session.identity.provider, "failure"]);
            return Ok(page(Some("That code is not right, or was already used.")));
        }
        self.refund(&limits).await;
        if recovery {
            call.audit(SecurityEvent::RECOVERY_CODE_USED, Some(&user));
        }
        if let Some(hash) = new_password {
            let Some(account) = self.reset_password(call, local, &before, &hash).await? else {
                return expired();
            };
            session.account = Some(tie(&account));
        }
        session.identity.mfa = true;
        Ok(with_cookies(
            self.admit(call, session, &to).await?,
            [self.sessions.cookies.delete(PENDING)],
        ))
    }
}
