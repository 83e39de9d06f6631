//! A terminal's request to sign in, from its start until it is answered (RFC 8628).

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::request::Fault;
use crate::seal::{Sealer, derive_key};
use crate::secret::{Secret, base64url, digest, hmac_sha256, random, random_text, same};
use crate::session::Device;
use crate::store::{Store, StoreError};

pub const CLI_CLIENT_ID: &str = "doorward-cli";
pub const DEVICE_CODE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
pub const POLL_INTERVAL: Duration = Duration::from_secs(5);
const LIFETIME: Duration = Duration::from_secs(600);
/// A poll may come this much too early, since the last one may have been slow on its way.
const POLL_SLACK: Duration = Duration::from_secs(1);
/// RFC 8628 §6.1: no vowels, so no words, and nothing that looks like a digit.
const LETTERS: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";
const CODE_LETTERS: usize = 8;

pub struct DeviceRequests {
    store: Arc<dyn Store>,
    sealer: Sealer,
    /// Hides the user codes in the store. They are short enough to be found from a plain hash.
    key: [u8; 32],
    clock: Clock,
}

/// The code that the user compares or types, without its dash.
#[derive(Serialize, Deserialize)]
pub struct UserCode(String);

#[derive(Clone, Serialize, Deserialize)]
pub struct DeviceRequest {
    /// Where it came from.
    pub device: Device,
    pub asked_at: Time,
    pub until: Time,
    device_code_hash: String,
    polled_at: Option<Time>,
    answer: Answer,
}

#[derive(Clone, Serialize, Deserialize)]
enum Answer {
    Pending,
    Denied,
    /// With the code of the grant.
    Approved(Secret),
}

impl UserCode {
    /// Case, spaces and dashes do not matter.
    pub fn parse(typed: &str) -> Option<Self> {
        let code = typed.to_ascii_uppercase().replace(|c: char| !c.is_alphanumeric(), "");
        (code.len() == CODE_LETTERS && code.bytes().all(|letter| LETTERS.contains(&letter)))
            .then_some(Self(code))
    }

    fn random() -> Self {
        let number = u128::from_le_bytes(random());
        let letter = |place| char::from(LETTERS[(number / 20_u128.pow(place) % 20) as usize]);
        Self((0..CODE_LETTERS as u32).map(letter).collect())
    }
}

impl std::fmt::Display for UserCode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (left, right) = self.0.split_at(CODE_LETTERS / 2);
        write!(f, "{left}-{right}")
    }
}

impl DeviceRequests {
    pub fn new(config: &Config, store: Arc<dyn Store>, clock: Clock) -> Self {
        let secrets = &config.session.secrets;
        Self {
            sealer: Sealer::new(secrets, "device request"),
            key: derive_key(&secrets[0], "user code"),
            store,
            clock,
        }
    }

    /// Returns the user code, the device code and their lifetime.
    pub async fn begin(&self, device: Device) -> Result<(UserCode, Secret, Duration), StoreError> {
        loop {
            let (code, now) = (UserCode::random(), self.clock.now());
            let device_code = format!("{}.{}", code.0, random_text::<32>());
            let request = DeviceRequest {
                device: device.clone(),
                asked_at: now,
                until: now + LIFETIME,
                device_code_hash: digest(&device_code),
                polled_at: None,
                answer: Answer::Pending,
            };
            if self.write(&code, None, &request).await? {
                return Ok((code, Secret::new(device_code), LIFETIME));
            }
        }
    }

    /// `None` unless the request is waiting for an answer.
    pub async fn pending(&self, code: &UserCode) -> Result<Option<DeviceRequest>, StoreError> {
        Ok(self
            .read(code)
            .await?
            .map(|(_, request)| request)
            .filter(|request| self.is_pending(request)))
    }

    /// Approves with the code of a grant, or denies. Says whether the request was still waiting.
    pub async fn answer(
        &self,
        code: &UserCode,
        grant_code: Option<Secret>,
    ) -> Result<bool, StoreError> {
        let answer = grant_code.map_or(Answer::Denied, Answer::Approved);
        while let Some((sealed, request)) = self.read(code).await?
            && self.is_pending(&request)
        {
            if self
                .write(code, Some(&sealed), &DeviceRequest { answer: answer.clone(), ..request })
                .await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The code of the grant once the request is approved. Until then, the errors of RFC 8628 §3.5.
    pub async fn poll(&self, device_code: &str) -> Result<Secret, Fault> {
        let unknown = || Fault::oauth("invalid_grant", "The device code is unknown.");
        let code = device_code
            .split_once('.')
            .and_then(|(code, _)| UserCode::parse(code))
            .ok_or_else(unknown)?;
        let (sealed, request) = self.read(&code).await?.ok_or_else(unknown)?;
        if !same(&request.device_code_hash, &digest(device_code)) {
            return Err(unknown());
        }
        let now = self.clock.now();
        match request.answer {
            _ if now >= request.until => {
                Err(Fault::oauth("expired_token", "The code was not approved in time."))
            }
            Answer::Approved(grant_code) => Ok(grant_code),
            Answer::Denied => Err(Fault::oauth("access_denied", "The request was declined.")),
            Answer::Pending
                if request
                    .polled_at
                    .is_some_and(|at| now.since(at) + POLL_SLACK < POLL_INTERVAL) =>
            {
                Err(Fault::oauth("slow_down", "Wait longer between requests."))
            }
            Answer::Pending => {
                // If an answer has come in between, this write loses, and the next poll finds the answer.
                self.write(
                    &code,
                    Some(&sealed),
                    &DeviceRequest { polled_at: Some(now), ..request },
                )
                .await?;
                Err(Fault::oauth("authorization_pending", "The code has not been approved yet."))
            }
        }
    }

    fn is_pending(&self, request: &DeviceRequest) -> bool {
        matches!(request.answer, Answer::Pending) && self.clock.now() < request.until
    }

    async fn read(&self, code: &UserCode) -> Result<Option<(String, DeviceRequest)>, StoreError> {
        let Some(sealed) = self.store.get(&self.name_of(code)).await? else { return Ok(None) };
        Ok(self
            .sealer
            .open(&code.0, &sealed, self.clock.now())
            .map(|opened| (sealed, opened.value)))
    }

    /// It is kept for a while after it expires, so that its terminal can be told so.
    async fn write(
        &self,
        code: &UserCode,
        expected: Option<&str>,
        request: &DeviceRequest,
    ) -> Result<bool, StoreError> {
        let keep_until = request.until + LIFETIME;
        let sealed = self.sealer.seal(&code.0, request, keep_until);
        self.store
            .swap(
                &self.name_of(code),
                expected,
                Some((&sealed, keep_until.since(self.clock.now()))),
            )
            .await
    }

    fn name_of(&self, code: &UserCode) -> String {
        format!("device:{}", base64url(&hmac_sha256(&self.key, code.0.as_bytes())[..16]))
    }
}
