//! Bearer tokens: a provider's access tokens, presented by a program.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::api_client::{ApiClient, ApiCredential};
use super::oauth::{Failure, Provider, Providers};
use crate::claims::Claims;
use crate::clock::Time;
use crate::identity::Identity;
use crate::request::Fault;
use crate::secret::Secret;

const CACHE_BYTES: u64 = 16 * 1024 * 1024;
/// A token is checked again after this long, in case its signing key has been withdrawn.
const RECHECK: Duration = Duration::from_secs(300);

/// How long the provider's word on an opaque token is used, and so how long a revocation takes.
const INTROSPECTED_FOR: Duration = Duration::from_secs(30);
const MAX_OPAQUE_BYTES: usize = 8 * 1024;
/// Anyone can send made-up tokens, and must not flood the provider with them.
static INTROSPECTIONS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(32);
const WAIT_FOR_TURN: Duration = Duration::from_secs(5);

pub struct BearerTokens {
    providers: Arc<Providers>,
    /// Opaque tokens that the provider has refused, by their hash, and until when that holds.
    refused: Cache<String, Time>,
    /// Tokens that have passed, and from when until when that holds. The start matters if the clock steps back.
    verified: Cache<String, (Arc<ApiClient>, Range<Time>), foldhash::fast::RandomState>,
}

impl BearerTokens {
    pub fn new(providers: Arc<Providers>) -> Self {
        let verified = Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(|token: &String, _| (1024 + 5 * token.len()).try_into().unwrap_or(u32::MAX))
            .eviction_policy(EvictionPolicy::lru())
            .build_with_hasher(Default::default());
        Self { providers, verified, refused: Cache::new(10_000) }
    }

    pub fn are_accepted(&self) -> bool {
        self.providers.iter().any(|provider| !provider.config.bearer_audiences.is_empty())
    }

    pub async fn verify(&self, token: &str, now: Time) -> Result<Arc<ApiClient>, Fault> {
        match self.verified.get(token) {
            Some((client, good)) if good.contains(&now) => Ok(client),
            _ => Box::pin(self.verify_uncached(token, now)).await,
        }
    }

    async fn verify_uncached(&self, token: &str, now: Time) -> Result<Arc<ApiClient>, Fault> {
        // The unverified issuer only picks the provider whose keys check the token.
        let Ok(unverified) = jsonwebtoken::dangerous::insecure_decode_claims::<Claims>(token)
        else {
            let provider = self.providers.iter().find(|provider| provider.config.introspects);
            return self.introspect(provider.ok_or_else(Fault::bad_credential)?, token, now).await;
        };
        let issuer = unverified.get("iss").and_then(|issuer| issuer.as_str()).unwrap_or_default();
        let mut refusal = Fault::bad_credential();
        for provider in self.providers.iter().filter(|provider| provider.takes_bearer_of(issuer)) {
            match provider.read_bearer(token).await {
                Ok((identity, expires)) => {
                    return Ok(self.accept(token, identity, now..expires.min(now + RECHECK)));
                }
                Err(Failure::Down(outage)) => refusal = Fault::unavailable(outage.cause),
                Err(failure) => refusal = refusal.because(failure),
            }
        }
        Err(refusal)
    }

    async fn introspect(
        &self,
        provider: &Provider,
        token: &str,
        now: Time,
    ) -> Result<Arc<ApiClient>, Fault> {
        let (hash, until) = (crate::secret::digest(token), now + INTROSPECTED_FOR);
        if !(1..=MAX_OPAQUE_BYTES).contains(&token.len())
            || self.refused.get(&hash).is_some_and(|until| now < until)
        {
            return Err(Fault::bad_credential());
        }
        let turn = tokio::time::timeout(WAIT_FOR_TURN, INTROSPECTIONS.acquire()).await;
        let _turn =
            turn.map_err(|_| Fault::unavailable("too many tokens are waiting for introspection"))?;
        match provider.introspect(token).await {
            Ok((identity, expires)) => Ok(self.accept(
                token,
                identity,
                now..expires.map_or(until, |expires| expires.min(until)),
            )),
            Err(Failure::Down(outage)) => Err(Fault::unavailable(outage.cause)),
            Err(failure) => {
                self.refused.insert(hash, until);
                Err(Fault::bad_credential().because(failure))
            }
        }
    }

    fn accept(&self, token: &str, identity: Identity, good: Range<Time>) -> Arc<ApiClient> {
        let client = Arc::new(ApiClient::new(identity, ApiCredential::Bearer(Secret::new(token))));
        self.verified.insert(token.into(), (client.clone(), good));
        client
    }
}
