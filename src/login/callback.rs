//! The way back from a provider.

use std::time::Duration;

use super::attempt::Returned;
use super::oauth::Failure;
use super::{Call, Login, ReturnTo};
use crate::pages::{Notice, with_cookies};
use crate::request::{Fault, Reply};
use crate::secret::digest;
use crate::session::Session;
use crate::store::StoreError;
use crate::telemetry::metrics;

/// Anyone can begin a callback and hang up, so its mark lasts only if the provider takes the code.
const WHILE_ASKING: Duration = Duration::from_secs(30);

impl Login {
    pub async fn callback(&self, call: &Call<'_>) -> Result<Reply, Fault> {
        let state = call.params.get("state").unwrap_or_default();
        let Some(returned) = self.attempts.open(state, &call.head.headers, self.clock.now()) else {
            let cause = "the callback's state is missing, altered, or sealed with a secret that this gateway lacks";
            return Ok(self.start_over(
                call,
                Notice::EXPIRED,
                &ReturnTo::home(&self.config),
                cause,
            ));
        };
        let to = ReturnTo::own(&returned.to, &self.config);
        let reply = self.finish(call, state, &returned, &to).await;
        if reply.is_err() {
            metrics::LOGINS.count([&returned.attempt.provider, "failure"]);
        }
        let reply = reply.map_err(|fault| fault.retry_at(self.sign_in_url(&to, true)))?;
        Ok(with_cookies(reply, returned.clean_up))
    }

    async fn finish(
        &self,
        call: &Call<'_>,
        state: &str,
        returned: &Returned,
        to: &ReturnTo,
    ) -> Result<Reply, Fault> {
        let attempt = &returned.attempt;
        let failed = |sentence, cause: &str| {
            Fault::login_failed(sentence).because(format!("provider {}: {cause}", attempt.provider))
        };

        let time_left = attempt.time_left(self.clock.now());
        if time_left.is_zero() {
            return Ok(self.start_over(
                call,
                Notice::EXPIRED,
                to,
                "the sign-in took more than 30 minutes",
            ));
        }

        if !returned.same_browser {
            return Err(failed(
                "Your browser did not send back the cookie from the start of this sign-in. Check that cookies are allowed.",
                "the login cookie did not come back: the browser blocks cookies, or the sign-in began in another \
                 browser, or on another host or scheme than `public_url`",
            ));
        }
        // RFC 9700 §4.4.2: one provider's answer must not pass for another's.
        let provider = self
            .provider(&attempt.provider)
            .filter(|p| p.config.redirect_url.path() == call.head.uri.path());
        let provider = provider
            .ok_or_else(|| failed(REFUSED, "the answer arrived at another provider's callback"))?;

        // Sending a code twice makes some providers revoke the tokens of its first use. If there is
        // no room for the mark, the provider still refuses the code.
        let used = format!("state:{}", digest(state));
        match self.store.swap(&used, None, Some(("", WHILE_ASKING))).await {
            Ok(true) | Err(StoreError::Full) => {}
            Ok(false) => {
                return Ok(self.start_over(
                    call,
                    Notice::USED,
                    to,
                    "the callback was loaded a second time",
                ));
            }
            Err(error) => return Err(error.into()),
        }
        let outcome = provider.sign_in(&call.params, attempt).await;
        self.store.swap(&used, Some(""), outcome.is_ok().then_some(("", time_left))).await?;

        match outcome {
            Ok(session) => {
                self.after_provider(call, Session { asked: attempt.asked, ..session }, attempt, to)
                    .await
            }
            Err(Failure::Spent(cause)) => Ok(self.start_over(call, Notice::EXPIRED, to, &cause)),
            Err(Failure::Declined(cause)) => Err(failed(
                "The sign-in was cancelled, or this account may not sign in here.",
                &cause,
            )),
            Err(Failure::Invalid(cause)) => Err(failed(REFUSED, &cause)),
            Err(Failure::Down(cause)) => {
                Err(Fault::unavailable(format!("provider {}: {cause}", provider.id)))
            }
        }
    }

    fn start_over(&self, call: &Call<'_>, notice: Notice, to: &ReturnTo, cause: &str) -> Reply {
        tracing::warn!(
            request_id = call.info.id_text(),
            error = "login_failed",
            cause,
            "a sign-in must start over"
        );
        self.try_again(call, notice, to)
    }
}

const REFUSED: &str = "The answer from your sign-in provider could not be accepted. If this keeps happening, tell this site’s administrator.";
