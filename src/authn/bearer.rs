//! Bearer tokens: a provider's JWTs, presented by a program.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::api_client::{ApiClient, ApiCredential};
use super::oauth::{Failure, Providers};
use crate::claims::Claims;
use crate::clock::Time;
use crate::request::Fault;
use crate::secret::Secret;

const CACHE_BYTES: u64 = 16 * 1024 * 1024;
/// A token is checked again after this long, in case its signing key has been withdrawn.
const RECHECK: Duration = Duration::from_secs(300);

pub struct BearerTokens {
    providers: Arc<Providers>,
    /// Tokens that have passed, and until when that holds.
    verified: Cache<String, (Arc<ApiClient>, Time), foldhash::fast::RandomState>,
}

impl BearerTokens {
    pub fn new(providers: Arc<Providers>) -> Self {
        let verified = Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(|token: &String, _| (1024 + 5 * token.len()).try_into().unwrap_or(u32::MAX))
            .eviction_policy(EvictionPolicy::lru())
            .build_with_hasher(Default::default());
        Self { providers, verified }
    }

    pub fn are_accepted(&self) -> bool {
        self.providers.iter().any(|provider| !provider.config.bearer_audiences.is_empty())
    }

    pub async fn verify(&self, token: &str, now: Time) -> Result<Arc<ApiClient>, Fault> {
        match self.verified.get(token) {
            Some((client, good_until)) if now < good_until => Ok(client),
            _ => Box::pin(self.verify_uncached(token, now)).await,
        }
    }

    async fn verify_uncached(&self, token: &str, now: Time) -> Result<Arc<ApiClient>, Fault> {
        // The unverified issuer only picks the provider whose keys check the token.
        let unverified: Claims = jsonwebtoken::dangerous::insecure_decode_claims(token)
            .map_err(|_| Fault::bad_credential())?;
        let issuer = unverified.get("iss").and_then(|issuer| issuer.as_str()).unwrap_or_default();
        let mut refusal = Fault::bad_credential();
        for provider in self.providers.iter().filter(|provider| provider.takes_bearer_of(issuer)) {
            match provider.read_bearer(token).await {
                Ok((identity, expires)) => {
                    let client = Arc::new(ApiClient::new(
                        identity,
                        ApiCredential::Bearer(Secret::new(token)),
                    ));
                    self.verified
                        .insert(token.into(), (client.clone(), expires.min(now + RECHECK)));
                    return Ok(client);
                }
                Err(Failure::Down(outage)) => refusal = Fault::unavailable(outage.cause),
                Err(failure) => refusal = refusal.because(failure),
            }
        }
        Err(refusal)
    }
}
