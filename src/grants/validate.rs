//! Whether the token of a request counts, and for whom. Requests and open streams both ask here.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::Grants;
use super::owner::{Owner, OwnerState};
use super::record::{Grant, Kind};
use super::token::Token;
use crate::clock::Time;
use crate::people::AccessError;
use crate::request::Fault;
use crate::session::{HeaderCache, RefreshOutcome, Session};
use crate::store::{Record, StoreError, Stored};

pub const UNKNOWN: &str = "it is revoked, expired or unknown";

/// How long a replica goes by what it last read. A change must hold everywhere within two seconds.
const FRESH_MS: u64 = 900;
const LAST_USE_STEP: Duration = Duration::from_secs(60);
const MAX_CACHED: u64 = 10_000;
/// While the directory is down and the owner's claims are still usable, one request in each pause
/// waits for it, and only briefly.
const DIRECTORY_PAUSE: Duration = Duration::from_secs(30);
const DIRECTORY_SHORT_WAIT: Duration = Duration::from_secs(3);

/// Proof that a grant was valid a moment ago.
pub struct ActiveGrant {
    pub grant: Grant,
    pub owner: Owner,
    pub user: String,
    pub header_cache: HeaderCache,
    /// The hash of the sealed record.
    version: String,
    deadline: Time,
    read_at: AtomicU64,
    /// When `people` has to be asked about its owner again.
    good_until: AtomicU64,
    /// Held during a read, so that requests that come together share it.
    reading: tokio::sync::Mutex<()>,
}

pub enum GrantError {
    /// The reason is for the log.
    Invalid(&'static str),
    /// Its owner has to sign in first.
    Paused,
    /// A store or the directory is down.
    Unavailable(Fault),
}

pub struct GrantCache {
    /// By the grant's id.
    active: Cache<String, Arc<ActiveGrant>, foldhash::fast::RandomState>,
    /// For each user whose lookup has failed, when the directory is asked again.
    directory_retries: Cache<String, Time>,
}

impl Default for GrantCache {
    fn default() -> Self {
        let active =
            Cache::builder().max_capacity(MAX_CACHED).eviction_policy(EvictionPolicy::lru());
        Self {
            active: active.build_with_hasher(Default::default()),
            directory_retries: Cache::new(MAX_CACHED),
        }
    }
}

impl GrantCache {
    pub fn forget(&self, id: &str) {
        self.active.invalidate(id);
    }

    /// The wall clock can step back, which must not keep a grant fresh.
    fn fresh(&self, id: &str, token: Option<&Token<'_>>, now: Time) -> Option<Arc<ActiveGrant>> {
        self.active.get(id).filter(|active| {
            active.read_at.load(Relaxed).abs_diff(now.0) < FRESH_MS
                && now < active.deadline
                && now.0 < active.good_until.load(Relaxed)
                && token.is_none_or(|token| active.grant.opens_with(token, now))
        })
    }
}

impl Grants {
    /// The grant of a personal token or an access token.
    pub async fn authenticate(
        &self,
        token: &Token<'_>,
        now: Time,
    ) -> Result<Arc<ActiveGrant>, GrantError> {
        match self.cache.fresh(token.grant_id, Some(token), now) {
            Some(active) => Ok(active),
            None => Box::pin(self.read_and_validate(token.grant_id, Some(token))).await,
        }
    }

    /// For an open stream, which outlives the access token that opened it but not the grant.
    pub async fn revalidate(
        &self,
        earlier: &ActiveGrant,
        now: Time,
    ) -> Result<Arc<ActiveGrant>, GrantError> {
        match self.cache.fresh(&earlier.grant.id, None, now) {
            Some(active) => Ok(active),
            None => self.read_and_validate(&earlier.grant.id, None).await,
        }
    }

    async fn read_and_validate(
        &self,
        id: &str,
        token: Option<&Token<'_>>,
    ) -> Result<Arc<ActiveGrant>, GrantError> {
        let cached = self.cache.active.get(id);
        // A grant's id is no secret, so only someone with its token may hold up its requests.
        let is_holder = |cached: &ActiveGrant| {
            token.is_none_or(|token| cached.grant.opens_with(token, self.clock.now()))
        };
        let _reading = match &cached {
            Some(cached) if is_holder(cached) => Some(cached.reading.lock().await),
            _ => None,
        };
        let now = self.clock.now();
        if let Some(active) = self.cache.fresh(id, token, now) {
            return Ok(active);
        }

        let stored = self.read_for_use(id).await?.ok_or(GrantError::Invalid(UNKNOWN))?;
        if token.is_some_and(|token| !stored.value.opens_with(token, now)) {
            return Err(GrantError::Invalid("it is expired or not its grant's"));
        }
        let (owner, good_until) = self.owner_now(&stored.value).await?;
        self.note_use(&stored, now).await;

        // If nothing has changed, the cached grant stays, and with it the headers that were made for it.
        let version = stored.sealed.version();
        if let Some(cached) =
            cached.as_ref().filter(|cached| cached.version == version && cached.owner == owner)
        {
            cached.good_until.store(good_until.0, Relaxed);
            cached.read_at.store(now.0, Relaxed);
            return Ok(cached.clone());
        }
        let active = Arc::new(ActiveGrant {
            deadline: stored.value.deadline(&self.config),
            user: owner.identity.user(),
            grant: stored.value,
            header_cache: HeaderCache::default(),
            read_at: now.0.into(),
            reading: Default::default(),
            owner,
            good_until: good_until.0.into(),
            version,
        });
        self.cache.active.insert(id.into(), active.clone());
        Ok(active)
    }

    /// The owner and when to ask about them again, unless the config or their standing stops the grant.
    pub(super) async fn owner_now(&self, grant: &Grant) -> Result<(Owner, Time), GrantError> {
        if grant.kind != Kind::Mcp && self.config.tokens.is_none() {
            return Err(GrantError::Invalid("the config no longer has `tokens`"));
        }
        let mut state = self.owner_of(&grant.owner).await?;
        if let Some(renewed) = self.ask_directory_if_due(grant).await? {
            state = self.owner_of(&renewed).await?;
        }
        match state {
            OwnerState::Present(owner, good_until) => Ok((*owner, good_until)),
            OwnerState::Paused => Err(GrantError::Paused),
        }
    }

    /// The owner's new snapshot, if the directory has given one.
    async fn ask_directory_if_due(&self, grant: &Grant) -> Result<Option<Session>, GrantError> {
        let (now, user) = (self.clock.now(), grant.user());
        let Some(refresh) = grant.owner.refresh().filter(|refresh| refresh.due <= now) else {
            return Ok(None);
        };
        let method = self.method_of(&grant.owner)?;
        let is_within_grace = now < refresh.valid_until + method.outage_grace();
        if is_within_grace
            && self.cache.directory_retries.get(&user).is_some_and(|retry_at| now < retry_at)
        {
            return Ok(None);
        }
        let lookup = method.refresh(grant.owner.clone());
        let outcome = match is_within_grace {
            true => tokio::time::timeout(DIRECTORY_SHORT_WAIT, lookup)
                .await
                .unwrap_or_else(|_| RefreshOutcome::Failed("the directory is slow".into())),
            false => lookup.await,
        };
        match outcome {
            RefreshOutcome::Renewed(owner) => {
                self.records
                    .update(&grant.id, |grant| Grant { owner: owner.clone(), ..grant })
                    .await?;
                Ok(Some(owner))
            }
            RefreshOutcome::Ended(cause) => {
                tracing::info!(user, grant = grant.id, cause, "grant ended at refresh");
                self.revoke(&grant.id).await?;
                Err(GrantError::Invalid("the directory has ended it"))
            }
            RefreshOutcome::Failed(outage) | RefreshOutcome::TokensOnly(_, outage)
                if is_within_grace =>
            {
                tracing::warn!(user, cause = outage.cause, "a refresh failed");
                self.cache.directory_retries.insert(user, now + DIRECTORY_PAUSE);
                Ok(None)
            }
            RefreshOutcome::Failed(outage) | RefreshOutcome::TokensOnly(_, outage) => {
                Err(GrantError::Unavailable(Fault::unavailable(outage.cause)))
            }
        }
    }

    /// The write also seals the record with the first secret.
    async fn note_use(
        &self,
        Stored { value: grant, has_old_secret, .. }: &Stored<Grant>,
        now: Time,
    ) {
        if *has_old_secret || grant.last_used.is_none_or(|at| now.since(at) >= LAST_USE_STEP) {
            // The grant was just found valid. If this fails, a later request writes again.
            let _ = self
                .records
                .update(&grant.id, |grant| Grant { last_used: Some(now), ..grant })
                .await;
        }
    }
}

impl GrantError {
    /// The sentence for a program whose grant is paused.
    pub fn how_to_resume(config: &crate::config::Config) -> String {
        format!(
            "This token is paused until its owner signs in again, at {}?switch=1",
            config.endpoint_url("sign_in")
        )
    }
}

impl From<StoreError> for GrantError {
    fn from(error: StoreError) -> Self {
        Self::Unavailable(error.into())
    }
}

impl From<AccessError> for GrantError {
    fn from(error: AccessError) -> Self {
        error.cause().map_or_else(Self::Unavailable, Self::Invalid)
    }
}
