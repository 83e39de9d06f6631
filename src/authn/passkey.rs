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
use super::ldap::Directory;
use super::local::{LocalAccounts, step_sealer};
use super::pending::Pending;
use crate::attempt_limits::AuthnError;
use crate::attempt_limits::{Limit, RateLimiter};
use crate::clock::Clock;
use crate::people::accounts::{Account, Accounts, Passkey, Unlink};
use crate::request::{Fault, RequestInfo};
use crate::seal::Sealer;
use crate::secret::{digest, hex, random_text};
use crate::session::SignInMethods;
use crate::store::Store;
use crate::telemetry::{SecurityEvent, metrics};

/// A sign-in page can stand open for a while before its autofill is used.
const LIFETIME: Duration = Duration::from_secs(30 * 60);
const SIGN_IN: &str = "passkey sign-in";

pub struct Passkeys {
    accounts: Arc<Accounts>,
    /// These two are `None` unless their users may have passkeys.
    local: Option<Arc<LocalAccounts>>,
    directory: Option<Arc<Directory>>,
    clock: Clock,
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
        methods: &SignInMethods,
        site: &str,
        accounts: Arc<Accounts>,
        store: Arc<dyn Store>,
        limiter: Arc<RateLimiter>,
        clock: Clock,
    ) -> Option<Self> {
        let config = &methods.config;
        let local = methods.find::<LocalAccounts>().filter(|local| local.rules.passkeys);
        let directory = methods.find::<Directory>().filter(|directory| directory.config.passkeys);
        if local.is_none() && directory.is_none() {
            return None;
        }
        let origin = Url::parse(&config.public_url.to_string()).ok()?;
        let webauthn = WebauthnBuilder::new(&config.public_url.host, &origin)
            .and_then(|builder| builder.rp_name(site).build());
        let sealer = step_sealer(config);
        Some(Self {
            webauthn: webauthn.ok()?,
            accounts,
            local,
            directory,
            clock,
            sealer,
            store,
            limiter,
        })
    }

    pub fn are_allowed_for(&self, account: &Account) -> bool {
        if account.is_local() { self.local.is_some() } else { self.directory.is_some() }
    }

    pub fn challenge_to_add(&self, account: &Account) -> Result<PasskeyChallenge, Fault> {
        let handle = Uuid::parse_str(&account.id).map_err(Fault::internal)?;
        let known =
            account.passkeys.iter().map(|passkey| passkey.credential.cred_id().clone()).collect();
        let login = account.login();
        let name = account.name.as_deref().unwrap_or(&login);
        let (options, state) = self
            .webauthn
            .start_passkey_registration(handle, &login, name, Some(known))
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
            Ok(Passkey { name, created: self.clock.now(), last_used: None, credential })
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
        let Some(local) = &self.local else { return Ok(None) };
        if account.has_second_factor() {
            return Ok(None);
        }
        let replace = |account: &mut Account| {
            account.password_hash = None;
            account.add_passkey(passkey.clone());
        };
        let changed = self.accounts.update_and_unlink(account, Unlink::All, replace).await?;
        Ok(changed.map(|account| local.authenticated(account, Method::Passkey)))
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
                .accounts
                .any_by_id(&hex(handle.as_bytes()))
                .await?
                .filter(|account| self.are_allowed_for(account))
                .ok_or_else(|| rejected("its account is gone, or may not use passkeys"))?;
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
            let account = self.note_use(&id, &account, &result).await?;
            match (&self.local, &self.directory) {
                (Some(local), _) if account.is_local() => {
                    Ok(local.authenticated(account, Method::Passkey))
                }
                (_, Some(directory)) => directory.sign_in_by_passkey(account).await,
                _ => Err(AuthnError::Rejected),
            }
        };
        Ok(Authentication { remember, ..self.limited(check, None, request).await? })
    }

    /// `None` if the account has no passkey.
    pub fn challenge_for_second_step(
        &self,
        account: &Account,
    ) -> Result<Option<PasskeyChallenge>, Fault> {
        let own: Vec<_> =
            account.passkeys.iter().map(|passkey| passkey.credential.clone()).collect();
        if own.is_empty() || !self.are_allowed_for(account) {
            return Ok(None);
        }
        let (options, state) =
            self.webauthn.start_passkey_authentication(&own).map_err(Fault::internal)?;
        Ok(Some(self.challenge(json!(options.public_key), &context("second step", account), state)))
    }

    pub async fn second_step(
        &self,
        pending: &Pending,
        answer: PasskeyAnswer<'_>,
        request: &RequestInfo,
    ) -> Result<Authentication, AuthnError> {
        let account = &pending.awaited;
        let check = async {
            if !self.are_allowed_for(account) {
                return Err(rejected("its account may not use passkeys"));
            }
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
            passkey.last_used = Some(self.clock.now());
            (current.epoch == account.epoch).then_some(())
        };
        self.accounts
            .update(&account.id, note)
            .await?
            .ok_or_else(|| rejected("its account has just changed"))
    }

    fn challenge(&self, options: Value, context: &str, state: impl Serialize) -> PasskeyChallenge {
        let sealed =
            self.sealer.seal(context, &(random_text::<16>(), state), self.clock.now() + LIFETIME);
        PasskeyChallenge { options: options.to_string(), sealed }
    }

    /// The challenge's id, and what webauthn-rs needs of it.
    fn open<T: DeserializeOwned>(
        &self,
        context: &str,
        answer: PasskeyAnswer<'_>,
    ) -> Result<(String, T), AuthnError> {
        let opened = self.sealer.open(context, answer.sealed, self.clock.now());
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
        let local = self.local.as_ref().map(|local| &*local.provider);
        let directory = self.directory.as_ref().map(|directory| &*directory.id);
        let is_local = account.is_none_or(Account::is_local);
        let provider = if is_local { local.or(directory) } else { directory }.unwrap_or_default();
        let user = account.map(|account| {
            format!("{provider}:{}", account.directory_subject.as_ref().unwrap_or(&account.id))
        });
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
            metrics::LOGINS.count([provider, "failure"]);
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
