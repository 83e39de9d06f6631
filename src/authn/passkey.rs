//! Adding a passkey and signing in with one (WebAuthn). webauthn-rs checks what the browser sends.
//!
//! A challenge travels sealed in the form, so showing a page writes nothing. The store remembers
//! only those that have been answered.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use webauthn_rs::prelude::{
    DiscoverableAuthentication, PasskeyAuthentication, PasskeyRegistration, PublicKeyCredential,
    RegisterPublicKeyCredential, Url, Uuid, Webauthn, WebauthnBuilder,
};

use super::authentication::{Authentication, Method};
use super::local::{LocalAccounts, step_sealer};
use super::totp::PendingSignIn;
use crate::attempt_limits::AuthnError;
use crate::attempt_limits::{Limit, RateLimiter};
use crate::config::Config;
use crate::people::accounts::{Account, Passkey, Unlink};
use crate::request::{Fault, RequestInfo};
use crate::seal::Sealer;
use crate::secret::{digest, hex, random_text};
use crate::store::Store;
use crate::telemetry::{SecurityEvent, metrics};

/// A sign-in page can stand open for a while before its autofill is used.
const LIFETIME: Duration = Duration::from_secs(30 * 60);
const SIGN_IN: &str = "passkey sign-in";

pub struct Passkeys {
    local: LocalAccounts,
    webauthn: Webauthn,
    sealer: Sealer,
    store: Arc<dyn Store>,
    limiter: Arc<RateLimiter>,
}

/// What a page needs to ask the browser for a passkey.
pub struct PasskeyChallenge {
    /// JSON for `navigator.credentials`.
    pub options: String,
    pub sealed: String,
}

/// What the page's form sends back.
#[derive(Clone, Copy)]
pub struct PasskeyAnswer<'a> {
    pub sealed: &'a str,
    pub credential: &'a str,
}

impl Passkeys {
    /// `None` unless the config turns them on. They belong to the host of `public_url`.
    pub fn new(
        config: &Config,
        site: &str,
        local: LocalAccounts,
        store: Arc<dyn Store>,
        limiter: Arc<RateLimiter>,
    ) -> Option<Self> {
        if !config.has_passkeys() {
            return None;
        }
        let origin = Url::parse(&config.public_url.to_string()).ok()?;
        let webauthn = WebauthnBuilder::new(&config.public_url.host, &origin)
            .and_then(|builder| builder.rp_name(site).build());
        Some(Self { webauthn: webauthn.ok()?, sealer: step_sealer(config), local, store, limiter })
    }

    pub fn challenge_to_add(&self, account: &Account) -> Result<PasskeyChallenge, Fault> {
        let handle = Uuid::parse_str(&account.id).map_err(Fault::internal)?;
        let known =
            account.passkeys.iter().map(|passkey| passkey.credential.cred_id().clone()).collect();
        let name = account.name.as_deref().unwrap_or(account.login());
        let (options, state) = self
            .webauthn
            .start_passkey_registration(handle, account.login(), name, Some(known))
            .map_err(Fault::internal)?;
        let mut options = json!(options.public_key);
        // Only a discoverable credential can sign in without a name.
        options["authenticatorSelection"]["residentKey"] = "required".into();
        options["authenticatorSelection"]["requireResidentKey"] = true.into();
        Ok(self.challenge(options, &context("add", account), state))
    }

    /// The passkey that the browser has made for this account. It is not saved yet.
    pub async fn created(
        &self,
        account: &Account,
        answer: PasskeyAnswer<'_>,
        name: String,
        request: &RequestInfo,
    ) -> Result<Passkey, AuthnError> {
        let check = async {
            let (id, state): (_, PasskeyRegistration) =
                self.open(&context("add", account), answer)?;
            let credential: RegisterPublicKeyCredential =
                serde_json::from_str(answer.credential)
                    .map_err(|_| rejected("it is not a credential"))?;
            let credential =
                self.webauthn.finish_passkey_registration(&credential, &state).map_err(rejected)?;
            self.use_up(&id).await?;
            Ok(Passkey { name, created: self.local.clock.now(), last_used: None, credential })
        };
        self.limited(check, Some(account), request).await
    }

    /// Makes `passkey` the only way into an account whose setup link has just been opened. `None` if
    /// the account has changed meanwhile, or has a second factor, which this would skip.
    pub async fn set_up(
        &self,
        account: &Account,
        passkey: Passkey,
    ) -> Result<Option<Authentication>, Fault> {
        if account.has_second_factor() {
            return Ok(None);
        }
        let replace = |account: &mut Account| {
            account.password_hash = None;
            account.add_passkey(passkey.clone());
        };
        let changed =
            self.local.accounts.update_and_unlink(&account.binding(), Unlink::All, replace).await?;
        Ok(changed.map(|account| self.local.authenticated(account, Method::Passkey)))
    }

    /// For any account's passkey.
    pub fn challenge_to_sign_in(&self) -> Result<PasskeyChallenge, Fault> {
        let (options, state) =
            self.webauthn.start_discoverable_authentication().map_err(Fault::internal)?;
        Ok(self.challenge(json!(options.public_key), SIGN_IN, state))
    }

    pub async fn sign_in(
        &self,
        answer: PasskeyAnswer<'_>,
        remember: bool,
        request: &RequestInfo,
    ) -> Result<Authentication, AuthnError> {
        let check = async {
            let (id, state): (_, DiscoverableAuthentication) = self.open(SIGN_IN, answer)?;
            let credential = read_assertion(answer)?;
            let (handle, credential_id) = self
                .webauthn
                .identify_discoverable_authentication(&credential)
                .map_err(rejected)?;
            let account = self
                .local
                .accounts
                .by_id(&hex(handle.as_bytes()))
                .await?
                .ok_or_else(|| rejected("its account is gone"))?;
            let own = account
                .passkeys
                .iter()
                .map(|passkey| &passkey.credential)
                .find(|own| own.cred_id()[..] == *credential_id);
            let own = own.ok_or_else(|| rejected("the account has no such passkey"))?;
            let result = self
                .webauthn
                .finish_discoverable_authentication_v2(&credential, state, own)
                .map_err(rejected)?;
            self.note_use(&id, &account, &result).await
        };
        let account = self.limited(check, None, request).await?;
        Ok(Authentication { remember, ..self.local.authenticated(account, Method::Passkey) })
    }

    /// `None` if the account has no passkey.
    pub fn challenge_for_second_step(
        &self,
        account: &Account,
    ) -> Result<Option<PasskeyChallenge>, Fault> {
        let own: Vec<_> =
            account.passkeys.iter().map(|passkey| passkey.credential.clone()).collect();
        if own.is_empty() {
            return Ok(None);
        }
        let (options, state) =
            self.webauthn.start_passkey_authentication(&own).map_err(Fault::internal)?;
        Ok(Some(self.challenge(json!(options.public_key), &context("second step", account), state)))
    }

    pub async fn second_step(
        &self,
        pending: &PendingSignIn,
        account: &Account,
        answer: PasskeyAnswer<'_>,
        request: &RequestInfo,
    ) -> Result<Authentication, AuthnError> {
        let check = async {
            let (id, state): (_, PasskeyAuthentication) =
                self.open(&context("second step", account), answer)?;
            let result = self
                .webauthn
                .finish_passkey_authentication(&read_assertion(answer)?, &state)
                .map_err(rejected)?;
            self.note_use(&id, account, &result).await
        };
        Ok(pending.completed(Method::Passkey, self.limited(check, Some(account), request).await?))
    }

    /// Uses the challenge up, and saves the passkey's counter.
    async fn note_use(
        &self,
        id: &str,
        account: &Account,
        result: &webauthn_rs::prelude::AuthenticationResult,
    ) -> Result<Account, AuthnError> {
        self.use_up(id).await?;
        let note = |current: &mut Account| {
            let passkey = current
                .passkeys
                .iter_mut()
                .find(|passkey| passkey.credential.cred_id() == result.cred_id())?;
            passkey.credential.update_credential(result)?;
            passkey.last_used = Some(self.local.clock.now());
            (current.epoch == account.epoch).then_some(())
        };
        self.local
            .accounts
            .update(&account.id, note)
            .await?
            .ok_or_else(|| rejected("its account has just changed"))
    }

    fn challenge(&self, options: Value, context: &str, state: impl Serialize) -> PasskeyChallenge {
        let sealed = self.sealer.seal(
            context,
            &(random_text::<16>(), state),
            self.local.clock.now() + LIFETIME,
        );
        PasskeyChallenge { options: options.to_string(), sealed }
    }

    /// The challenge's id, and what webauthn-rs needs of it.
    fn open<T: DeserializeOwned>(
        &self,
        context: &str,
        answer: PasskeyAnswer<'_>,
    ) -> Result<(String, T), AuthnError> {
        let opened = self.sealer.open(context, answer.sealed, self.local.clock.now());
        Ok(opened
            .ok_or_else(|| rejected("its challenge has expired, or is for something else"))?
            .value)
    }

    async fn use_up(&self, id: &str) -> Result<(), AuthnError> {
        // Twice as long, for a replica whose clock is behind.
        let is_first = self
            .store
            .swap(&format!("passkey:{}", digest(id)), None, Some(("", LIFETIME * 2)))
            .await?;
        is_first.then_some(()).ok_or_else(|| rejected("its challenge was answered before"))
    }

    async fn limited<T>(
        &self,
        check: impl Future<Output = Result<T, AuthnError>>,
        account: Option<&Account>,
        request: &RequestInfo,
    ) -> Result<T, AuthnError> {
        let user = account.map(|account| self.local.user(account));
        let outcome = self
            .limiter
            .count_rejection(
                &[Limit::attempts_from(request.client)],
                request,
                user.as_deref(),
                check,
            )
            .await;
        if let Err(AuthnError::Rejected) = outcome {
            SecurityEvent::WRONG_PASSKEY.log(request, user.as_deref());
            metrics::LOGINS.count([&self.local.provider, "failure"]);
        }
        outcome
    }
}

/// A challenge is good for one account, until that changes.
fn context(purpose: &str, account: &Account) -> String {
    format!("passkey {purpose} {} {}", account.id, account.epoch)
}

fn read_assertion(answer: PasskeyAnswer<'_>) -> Result<PublicKeyCredential, AuthnError> {
    serde_json::from_str(answer.credential).map_err(|_| rejected("it is not a credential"))
}

fn rejected(cause: impl std::fmt::Display) -> AuthnError {
    tracing::info!(%cause, "a passkey did not pass its check");
    AuthnError::Rejected
}
