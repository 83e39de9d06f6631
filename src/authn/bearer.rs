//! Bearer tokens: a provider's access tokens, presented by a program.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::api_client::{ApiClient, ApiCredential};
use super::oauth::{BearerClaims, Provider, Providers};
use crate::claims::Claims;
use crate::clock::Time;
use crate::people::{Binding, Groups, People, Since, StandingCache};
use crate::request::Fault;
use crate::secret::Secret;
use crate::session::SignInMethod;

const CACHE_BYTES: u64 = 16 * 1024 * 1024;
/// A token is checked again after this long, in case its signing key has been withdrawn.
const RECHECK: Duration = Duration::from_secs(300);

/// How long the provider's word on an opaque token is used, and so how long a revocation takes.
const INTROSPECTED_FOR: Duration = Duration::from_secs(30);
const MAX_OPAQUE_BYTES: usize = 8 * 1024;
/// Anyone can send made-up tokens, and must not flood the provider with them.
static INTROSPECTIONS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(32);
const WAIT_FOR_TURN: Duration = Duration::from_secs(5);

/// A token that has passed.
struct Verified {
    /// With the identity as the token has it.
    client: Arc<ApiClient>,
    /// From when until when that holds. The start matters if the clock steps back.
    good: Range<Time>,
    /// `None` without `accounts`.
    binding: Option<Binding>,
    standing: StandingCache<Arc<ApiClient>>,
}

pub struct BearerTokens {
    people: Arc<People>,
    providers: Arc<Providers>,
    /// Opaque tokens that the provider has refused, by their hash, and until when that holds.
    refused: Cache<String, Time>,
    verified: Cache<String, Arc<Verified>, foldhash::fast::RandomState>,
}

impl BearerTokens {
    pub fn new(providers: Arc<Providers>, people: Arc<People>) -> Self {
        let verified = Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(|token: &String, _| (1024 + 5 * token.len()).try_into().unwrap_or(u32::MAX))
            .eviction_policy(EvictionPolicy::lru())
            .build_with_hasher(Default::default());
        Self { people, providers, verified, refused: Cache::new(10_000) }
    }

    pub fn are_accepted(&self) -> bool {
        self.providers.iter().any(|provider| !provider.config.bearer_audiences.is_empty())
    }

    pub async fn verify(&self, token: &str, now: Time) -> Result<Arc<ApiClient>, Fault> {
        let verified = match self.verified.get(token) {
            Some(verified) if verified.good.contains(&now) => verified,
            _ => Box::pin(self.verify_uncached(token, now)).await?,
        };
        let Some(binding) = &verified.binding else { return Ok(verified.client.clone()) };
        if let Some(client) = verified.standing.get(&self.people, now) {
            return Ok(client);
        }
        let with_groups = |groups: &Groups| match groups.apply_to(&verified.client.identity) {
            Some(identity) => {
                ApiClient::new(identity, ApiCredential::Bearer(Secret::new(token))).into()
            }
            None => verified.client.clone(),
        };
        let renewed =
            Box::pin(verified.standing.renew(&self.people, binding, now, with_groups)).await;
        renewed.map_err(|error| match error.cause() {
            Ok(cause) => {
                Fault::bad_credential().because(format!("a bearer token was refused: {cause}"))
            }
            Err(fault) => fault,
        })
    }

    async fn verify_uncached(&self, token: &str, now: Time) -> Result<Arc<Verified>, Fault> {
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
                Ok((claims, expires)) => {
                    return Ok(self.accept(
                        token,
                        provider,
                        claims,
                        now..expires.min(now + RECHECK),
                    ));
                }
                Err(failure) => {
                    refusal = match failure.into_outage() {
                        Ok(outage) => Fault::unavailable(outage.cause),
                        Err(cause) => refusal.because(cause),
                    }
                }
            }
        }
        Err(refusal)
    }

    async fn introspect(
        &self,
        provider: &Provider,
        token: &str,
        now: Time,
    ) -> Result<Arc<Verified>, Fault> {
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
            Ok((claims, expires)) => Ok(self.accept(
                token,
                provider,
                claims,
                now..expires.map_or(until, |expires| expires.min(until)),
            )),
            Err(failure) => Err(match failure.into_outage() {
                Ok(outage) => Fault::unavailable(outage.cause),
                Err(cause) => {
                    self.refused.insert(hash, until);
                    Fault::bad_credential().because(cause)
                }
            }),
        }
    }

    fn accept(
        &self,
        token: &str,
        provider: &Provider,
        BearerClaims { identity, issued }: BearerClaims,
        good: Range<Time>,
    ) -> Arc<Verified> {
        let method: &dyn SignInMethod = provider;
        let binding =
            self.people.accounts().map(|_| method.bind_identity(&identity, Since::Issued(issued)));
        let client = ApiClient::new(identity, ApiCredential::Bearer(Secret::new(token))).into();
        let verified =
            Arc::new(Verified { client, good, binding, standing: StandingCache::default() });
        self.verified.insert(token.into(), verified.clone());
        verified
    }
}
