//! Callers that are programs: API keys, and JWTs of a provider.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, header};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use sha2::{Digest, Sha256};

use super::Login;
use super::oauth::Failure;
use crate::clock::Time;
use crate::config::{API_KEY_PROVIDER, Config};
use crate::identity::{Claims, Identity};
use crate::request::{Fault, X_API_KEY, single};
use crate::secret::{Secret, hex, random_text};
use crate::session::{HeaderCache, ProviderTokens};

/// Lets secret scanners find keys, and lets Doorward keep even a withdrawn key from the app.
const KEY_PREFIX: &str = "dwk_";
const CACHE_BYTES: u64 = 16 * 1024 * 1024;
/// A token is checked again after this long, in case its signing key has been withdrawn.
const RECHECK: Duration = Duration::from_secs(300);

pub struct ApiClient {
    pub identity: Identity,
    pub user: String,
    pub grant: Option<ProviderTokens>,
    pub header_cache: HeaderCache,
    /// The hash of a key. A bearer token is in the grant instead.
    key_hash: Option<String>,
    good_until: Time,
}

/// What the credential headers of a request come to.
pub enum Credential {
    Absent,
    Good(Arc<ApiClient>),
    /// Wrong, or else the app's own, which only the route and the cookie can tell.
    Unknown(Fault),
}

pub struct Programs {
    /// By hash.
    keys: HashMap<String, Arc<ApiClient>>,
    takes_tokens: bool,
    tokens: Cache<String, Arc<ApiClient>, foldhash::fast::RandomState>,
}

/// A new key and its hash.
pub fn new_api_key() -> (Secret, String) {
    let key = format!("{KEY_PREFIX}{}", random_text::<32>());
    (Secret::new(&key), hash(key.as_bytes()))
}

fn hash(key: &[u8]) -> String {
    hex(&Sha256::digest(key))
}

impl Programs {
    pub fn new(config: &Config) -> Self {
        let keys = config.api_keys.iter().map(|key| {
            let (subject, groups) = (key.name.clone(), key.groups.clone());
            let identity = Identity {
                provider: API_KEY_PROVIDER.into(),
                username: Some(subject.clone()),
                subject,
                groups,
                ..Identity::default()
            };
            let program = ApiClient {
                key_hash: Some(key.sha256.clone()),
                ..ApiClient::new(identity, None, Time(u64::MAX))
            };
            (key.sha256.clone(), program.into())
        });
        let mut providers = config.providers.iter().filter_map(|provider| provider.oauth());
        Self {
            keys: keys.collect(),
            takes_tokens: providers.any(|provider| !provider.bearer_audiences.is_empty()),
            tokens: Cache::builder()
                .max_capacity(CACHE_BYTES)
                .weigher(|token: &String, _| {
                    (1024 + 5 * token.len()).try_into().unwrap_or(u32::MAX)
                })
                .eviction_policy(EvictionPolicy::lru())
                .build_with_hasher(Default::default()),
        }
    }

    /// Finds a key in `X-API-Key`, as a bearer token or as Basic's password, and removes every header that holds one of Doorward's.
    fn take_key(&self, headers: &mut HeaderMap) -> Result<Option<Arc<ApiClient>>, Fault> {
        let (mut found, mut sent_once) = (None, Ok(()));
        for name in [X_API_KEY, header::AUTHORIZATION] {
            let mut is_ours = false;
            for value in headers.get_all(&name) {
                let key = if name == X_API_KEY {
                    Some(value.as_bytes().to_vec())
                } else {
                    key_in_authorization(value.as_bytes())
                };
                let Some(key) = key.filter(|key| (1..=256).contains(&key.len())) else { continue };
                let program = (!self.keys.is_empty()).then(|| self.keys.get(&hash(&key))).flatten();
                is_ours |= program.is_some() || key.starts_with(KEY_PREFIX.as_bytes());
                found = found.or(program.cloned());
            }
            sent_once = sent_once.and(single(headers, &name).map(drop));
            if is_ours {
                headers.remove(name);
            }
        }
        sent_once.map(|()| found)
    }
}

impl ApiClient {
    fn new(identity: Identity, grant: Option<ProviderTokens>, good_until: Time) -> Self {
        Self {
            user: identity.user(),
            identity,
            grant,
            header_cache: HeaderCache::default(),
            key_hash: None,
            good_until,
        }
    }
}

impl Login {
    /// Also takes any API key out of the headers.
    pub async fn credential(
        &self,
        headers: &mut HeaderMap,
        now: Time,
    ) -> Result<Credential, Fault> {
        let programs = &self.programs;
        let (has_key, has_authorization) =
            (headers.contains_key(X_API_KEY), headers.contains_key(header::AUTHORIZATION));
        if !has_key && !has_authorization {
            return Ok(Credential::Absent);
        }
        let key = programs.take_key(headers);
        // Where no such credential is configured, the header can only be the app's.
        if programs.keys.is_empty() && !(programs.takes_tokens && has_authorization) {
            return Ok(Credential::Absent);
        }
        if let Some(program) = key? {
            return Ok(Credential::Good(program));
        }
        let token = single(headers, &header::AUTHORIZATION)?
            .and_then(|value| after_scheme(value.as_bytes(), "bearer"));
        Ok(match token.and_then(|token| str::from_utf8(token).ok()) {
            Some(token) => {
                self.bearer(token, now).await.map_or_else(Credential::Unknown, Credential::Good)
            }
            None => Credential::Unknown(Fault::bad_credential()),
        })
    }

    /// The program as it is now, if its credential still works.
    pub async fn recheck(&self, program: &ApiClient) -> Option<Arc<ApiClient>> {
        match &program.key_hash {
            Some(hash) => self.programs.keys.get(hash).cloned(),
            None => self
                .bearer(program.grant.as_ref()?.access_token.as_ref()?.expose(), self.clock.now())
                .await
                .ok(),
        }
    }

    async fn bearer(&self, token: &str, now: Time) -> Result<Arc<ApiClient>, Fault> {
        match self.programs.tokens.get(token).filter(|program| now < program.good_until) {
            Some(program) => Ok(program),
            None => Box::pin(self.verify_bearer(token, now)).await,
        }
    }

    async fn verify_bearer(&self, token: &str, now: Time) -> Result<Arc<ApiClient>, Fault> {
        // What the token says of itself only picks the keys to check it with.
        let unverified: Claims =
            jsonwebtoken::dangerous::insecure_decode_claims(token).unwrap_or_default();
        let issuer = unverified.get("iss").and_then(|issuer| issuer.as_str()).unwrap_or_default();
        let mut refusal = Fault::bad_credential();
        for provider in self.oauth.iter().filter(|provider| provider.takes_bearer_of(issuer)) {
            match provider.read_bearer(token).await {
                Ok((identity, expires)) => {
                    let grant = ProviderTokens {
                        access_token: Some(Secret::new(token)),
                        ..ProviderTokens::default()
                    };
                    let program =
                        Arc::new(ApiClient::new(identity, Some(grant), expires.min(now + RECHECK)));
                    self.programs.tokens.insert(token.into(), program.clone());
                    return Ok(program);
                }
                Err(Failure::Down(cause)) => refusal = Fault::unavailable(cause),
                Err(failure) => refusal = refusal.because(failure),
            }
        }
        Err(refusal)
    }
}

fn key_in_authorization(value: &[u8]) -> Option<Vec<u8>> {
    after_scheme(value, "bearer").map(<[u8]>::to_vec).or_else(|| {
        let mut pair = STANDARD.decode(after_scheme(value, "basic")?).ok()?;
        Some(pair.split_off(pair.iter().position(|&b| b == b':')? + 1))
    })
}

fn after_scheme<'v>(value: &'v [u8], scheme: &str) -> Option<&'v [u8]> {
    let (given, rest) = value.split_at_checked(scheme.len())?;
    (given.eq_ignore_ascii_case(scheme.as_bytes()) && rest.starts_with(b" "))
        .then(|| rest.trim_ascii())
}
