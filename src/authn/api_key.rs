//! API keys: secrets for programs, whose hashes are in the config.

use std::collections::HashMap;
use std::sync::Arc;

use http::{HeaderMap, header};
use sha2::{Digest, Sha256};

use super::api_client::{ApiClient, ApiCredential};
use super::header_words::find_word;
use crate::clock::Time;
use crate::config::{API_KEY_PROVIDER, Config};
use crate::identity::Identity;
use crate::request::{Fault, X_API_KEY, basic_credentials, credentials_of, single};
use crate::secret::{Secret, hex, random_text};

/// Lets secret scanners find keys, and lets Doorward keep even a withdrawn key from the app.
const KEY_PREFIX: &str = "dwk_";
/// Shorter words are scheme names and the like, and not worth a hash.
const MIN_KEY_BYTES: usize = 8;
const MAX_KEY_BYTES: usize = 256;

pub struct ApiKeys {
    /// Each with its expiry, if it has one.
    by_hash: HashMap<String, (Arc<ApiClient>, Option<Time>)>,
}

/// A new key and its hash.
pub fn new_api_key() -> (Secret, String) {
    let key = format!("{KEY_PREFIX}{}", random_text::<32>());
    (Secret::new(&key), hash(key.as_bytes()))
}

fn hash(key: &[u8]) -> String {
    hex(&Sha256::digest(key))
}

impl ApiKeys {
    pub fn new(config: &Config) -> Self {
        let keys = config.api_keys.iter().map(|key| {
            let identity = Identity {
                provider: API_KEY_PROVIDER.into(),
                subject: key.name.clone(),
                username: Some(key.name.clone()),
                groups: key.groups.clone(),
                ..Identity::default()
            };
            let client = ApiClient::new(identity, ApiCredential::KeyHash(key.sha256.clone()));
            (key.sha256.clone(), (client.into(), key.expires))
        });
        Self { by_hash: keys.collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.by_hash.is_empty()
    }

    pub fn with_hash(&self, hash: &str, now: Time) -> Option<Arc<ApiClient>> {
        let (client, expires) = self.by_hash.get(hash)?;
        expires.is_none_or(|expires| now < expires).then(|| client.clone())
    }

    /// Finds a key in `X-API-Key`, as a bearer token or as Basic's password. Every header that holds
    /// one of Doorward's keys is removed, in whatever form, and also when the result is an error.
    pub fn take_from(
        &self,
        headers: &mut HeaderMap,
        now: Time,
    ) -> Result<Option<Arc<ApiClient>>, Fault> {
        let (mut found, mut sent_once) = (None, Ok(()));
        for name in [X_API_KEY, header::AUTHORIZATION] {
            let mut is_ours = false;
            for value in headers.get_all(&name) {
                is_ours |= find_word(value.as_bytes(), |word| self.is_own(word)).is_some();
                let key = if name == X_API_KEY {
                    Some(value.as_bytes().to_vec())
                } else {
                    key_in_authorization(value.as_bytes())
                };
                let Some(key) = key.filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len())) else {
                    continue;
                };
                let known = (!self.is_empty())
                    .then(|| hash(&key))
                    .filter(|hash| self.by_hash.contains_key(hash));
                is_ours |= known.is_some();
                found = found.or(known.and_then(|hash| self.with_hash(&hash, now)));
            }
            sent_once = sent_once.and(single(headers, &name).map(drop));
            if is_ours {
                headers.remove(name);
            }
        }
        sent_once.map(|()| found)
    }

    /// An operator may have made a key without the prefix, which only its hash shows to be one.
    fn is_own(&self, word: &[u8]) -> bool {
        word.starts_with(KEY_PREFIX.as_bytes())
            || !self.is_empty()
                && (MIN_KEY_BYTES..=MAX_KEY_BYTES).contains(&word.len())
                && self.by_hash.contains_key(&hash(word))
    }
}

fn key_in_authorization(value: &[u8]) -> Option<Vec<u8>> {
    credentials_of(value, "bearer")
        .map(<[u8]>::to_vec)
        .or_else(|| basic_credentials(value).map(|(_, password)| password))
}
