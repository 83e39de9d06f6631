//! Signing in at an OAuth provider: the checks that tie a callback to the browser that set out.

use std::sync::Arc;
use std::time::Duration;

use super::{Failure, Providers};
use crate::authn::attempt::Returned;
use crate::authn::authentication::Authentication;
use crate::clock::Clock;
use crate::request::Params;
use crate::secret::digest;
use crate::store::{Store, StoreError};

/// How long a callback counts as used while the provider is being asked. Anyone can start a
/// callback, so it is marked for longer only once the provider has accepted its code.
const WHILE_ASKING: Duration = Duration::from_secs(30);

pub struct OAuthSignIn {
    providers: Arc<Providers>,
    store: Arc<dyn Store>,
    clock: Clock,
}

pub enum CallbackError {
    Expired,
    /// The login cookie did not come back.
    OtherBrowser,
    /// The answer arrived at another provider's callback.
    OtherProvider,
    Replayed,
    Provider(Failure),
    Store(StoreError),
}

impl OAuthSignIn {
    pub fn new(providers: Arc<Providers>, store: Arc<dyn Store>, clock: Clock) -> Self {
        Self { providers, store, clock }
    }

    /// `path` and `params` are the callback's, and `returned` is what its `state` opened to.
    pub async fn verify(
        &self,
        returned: &Returned,
        path: &str,
        params: &Params,
    ) -> Result<Authentication, CallbackError> {
        let attempt = &returned.attempt;
        let time_left = attempt.time_left(self.clock.now());
        if time_left.is_zero() {
            return Err(CallbackError::Expired);
        }
        if !returned.same_browser {
            return Err(CallbackError::OtherBrowser);
        }
        // RFC 9700 §4.4.2: one provider's answer must not pass for another's.
        let provider = self.providers.get(&attempt.provider);
        let provider = provider
            .filter(|provider| provider.config.redirect_url.path() == path)
            .ok_or(CallbackError::OtherProvider)?;

        // Sending a code twice makes some providers revoke the tokens of its first use. If the
        // store has no room for the mark, the provider still refuses the code.
        let used = format!("state:{}", digest(params.get("state").unwrap_or_default()));
        match self.store.swap(&used, None, Some(("", WHILE_ASKING))).await {
            Ok(true) | Err(StoreError::Full) => {}
            Ok(false) => return Err(CallbackError::Replayed),
            Err(error) => return Err(CallbackError::Store(error)),
        }
        let outcome = provider.sign_in(params, attempt).await;
        let mark = outcome.is_ok().then_some(("", time_left));
        self.store.swap(&used, Some(""), mark).await.map_err(CallbackError::Store)?;
        outcome.map_err(CallbackError::Provider)
    }
}
