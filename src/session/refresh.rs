//! Refreshing a session's tokens, once for all the requests that are waiting for it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::Sessions;
use super::backend::SaveError;
use super::opened::OpenedSession;
use super::record::Session;
use super::validate::AccessError;
use crate::clock::Time;
use crate::request::Fault;
use crate::store::with_lease;
use crate::telemetry::metrics;

/// The pause after a failed refresh.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// How long a request waits for a refresh while its old claims are still usable.
const SHORT_WAIT: Duration = Duration::from_secs(3);
const LONG_WAIT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

/// Asks whoever signed a user in whether that still holds, and with which claims.
#[async_trait]
pub trait Refresher: Send + Sync {
    async fn refresh(&self, session: Session) -> RefreshOutcome;
}

pub enum RefreshOutcome {
    Renewed(Session),
    /// The tokens were replaced, so they must be kept, but the claims could not be read.
    TokensOnly(Session, String),
    /// The provider no longer vouches for the user.
    Ended(String),
    Failed(String),
}

/// The state of each session's refresh, by key.
#[derive(Clone)]
pub struct RefreshAttempts(Cache<String, Arc<Attempts>>);

#[derive(Default)]
struct Attempts {
    running: Arc<tokio::sync::Mutex<()>>,
    /// When the last attempt failed, and why. `None` if it succeeded.
    failure: Mutex<Option<(Time, String)>>,
}

impl Default for RefreshAttempts {
    fn default() -> Self {
        let builder = Cache::builder().max_capacity(100_000).eviction_policy(EvictionPolicy::lru());
        Self(builder.time_to_idle(Duration::from_secs(120)).build())
    }
}

impl Sessions {
    /// Brings a session that is due up to date. While the provider is down, the session goes on
    /// as it is until `outage_grace` past its tokens' expiry.
    pub(super) async fn refresh(
        self: &Arc<Self>,
        opened: Arc<OpenedSession>,
    ) -> Result<Arc<OpenedSession>, AccessError> {
        let attempts = self.memory.refreshes.0.get_with_by_ref(&opened.key, Arc::default);
        let failure = attempts.failure.lock().clone();
        if failure.as_ref().is_none_or(|(at, _)| self.clock.now() >= *at + RETRY_AFTER) {
            self.start_refresh(&opened, &attempts);
        }
        let longest_wait = match (self.is_within_grace(&opened), failure) {
            (true, Some(_)) => Duration::ZERO,
            (true, None) => SHORT_WAIT,
            (false, _) => LONG_WAIT,
        };
        drop(timeout(longest_wait, attempts.running.lock()).await);

        let latest = self.latest_unless_ended(opened, self.clock.now()).await?;
        if self.is_within_grace(&latest) {
            return Ok(latest);
        }
        let failure = attempts.failure.lock().clone();
        let cause = failure.map_or("it is still under way".into(), |(_, cause)| cause);
        Err(AccessError::Unavailable(Fault::unavailable(format!(
            "the grace for a provider outage is over, and the refresh failed: {cause}"
        ))))
    }

    fn is_within_grace(&self, opened: &OpenedSession) -> bool {
        let Some(refresh) = opened.record.refresh() else { return true };
        let provider = self.config.provider(&opened.record.identity.provider);
        let grace = provider.and_then(|provider| provider.oauth()).map(|oauth| oauth.outage_grace);
        grace.is_some_and(|grace| self.clock.now() < refresh.valid_until + grace)
    }

    /// Does nothing if a refresh is running. It gets a task of its own, so that a client that
    /// leaves cannot lose a rotated token.
    fn start_refresh(self: &Arc<Self>, opened: &Arc<OpenedSession>, attempts: &Arc<Attempts>) {
        let Ok(running) = attempts.running.clone().try_lock_owned() else { return };
        let (sessions, opened, attempts) = (self.clone(), opened.clone(), attempts.clone());
        crate::background_tasks::spawn(async move {
            let failure = sessions.refresh_in_fleet(&opened).await.err();
            if let Some(cause) = &failure {
                tracing::warn!(user = opened.user, cause, "a refresh failed");
            }
            *attempts.failure.lock() = failure.map(|cause| (sessions.clock.now(), cause));
            drop(running);
        });
    }

    /// With a store, one replica refreshes. The others wait for its result, or for its lock to expire.
    async fn refresh_in_fleet(&self, opened: &OpenedSession) -> Result<(), String> {
        let Some(store) = self.backend.store() else { return self.refresh_if_due(opened).await };
        let (lock, give_up) = (format!("refresh:{}", opened.key), Instant::now() + LONG_WAIT);
        while Instant::now() < give_up {
            if let Some(outcome) = with_lease(store, &lock, self.refresh_if_due(opened)).await? {
                return outcome;
            }
            sleep(POLL).await;
            if self.latest_if_due(opened).await?.is_none() {
                return Ok(());
            }
        }
        Err("another replica is taking too long over it".into())
    }

    async fn refresh_if_due(&self, opened: &OpenedSession) -> Result<(), String> {
        let Some(opened) = self.latest_if_due(opened).await? else { return Ok(()) };
        let refresher = self.refresher.as_ref().ok_or("there is no provider to ask")?;
        let outcome = refresher.refresh(opened.record.clone()).await;
        let label = match outcome {
            RefreshOutcome::Renewed(_) => "success",
            RefreshOutcome::Ended(_) => "ended",
            RefreshOutcome::TokensOnly(..) | RefreshOutcome::Failed(_) => "failure",
        };
        metrics::REFRESHES.count([&opened.record.identity.provider, label]);
        let (session, result) = match outcome {
            RefreshOutcome::Renewed(session) => (session, Ok(())),
            RefreshOutcome::TokensOnly(session, cause) => (session, Err(cause)),
            RefreshOutcome::Ended(cause) => return self.end_at_refresh(&opened, &cause).await,
            RefreshOutcome::Failed(cause) => return Err(cause),
        };
        match self.backend.save_refreshed(&opened, session).await {
            Ok(()) => result,
            Err(SaveError::Store(error)) => Err(error.into()),
            Err(SaveError::TooLarge) => {
                let cause = format!("the session of {} does not fit in cookies", opened.user);
                self.end_at_refresh(&opened, &cause).await
            }
        }
    }

    async fn end_at_refresh(&self, opened: &OpenedSession, cause: &str) -> Result<(), String> {
        tracing::info!(user = opened.user, cause, "session ended at refresh");
        Ok(self.backend.end(opened, Duration::ZERO).await?)
    }

    /// Reads past the cache, since another replica may just have spent the refresh token. `None`
    /// if the session has ended or been refreshed.
    async fn latest_if_due(
        &self,
        opened: &OpenedSession,
    ) -> Result<Option<Arc<OpenedSession>>, String> {
        let Some(latest) = self.backend.latest_uncached(opened).await? else { return Ok(None) };
        let now = self.clock.now();
        let has_ended = self.memory.revocations.covers(&latest, now);
        Ok((latest.refresh_is_due(now) && !has_ended).then_some(latest))
    }
}
