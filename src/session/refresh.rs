//! Makes sure that one refresh serves every request that is waiting for it.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{ActiveSession, Session, Sessions, ticket_value};
use crate::clock::Time;
use crate::request::Fault;
use crate::store::{Store, StoreError, with_lease};
use crate::telemetry::metrics;

/// The pause after a failed refresh.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// How long a request waits for a refresh that it could do without.
const SHORT_WAIT: Duration = Duration::from_secs(3);
const LONG_WAIT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

/// What the provider made of a refresh.
pub enum RefreshOutcome {
    Renewed(Session),
    /// The tokens were replaced, so they must be kept, but the claims could not be read.
    TokensOnly(Session, String),
    /// The provider no longer vouches for the user.
    Ended(String),
    Failed(String),
}

/// The refresh of each session, by key.
pub struct RefreshAttempts(Cache<String, Arc<Flight>>);

#[derive(Default)]
struct Flight {
    running: Arc<tokio::sync::Mutex<()>>,
    /// The last attempt, if it failed.
    failure: Mutex<Option<(Time, String)>>,
}

impl Default for RefreshAttempts {
    fn default() -> Self {
        let builder = Cache::builder().max_capacity(100_000).eviction_policy(EvictionPolicy::lru());
        Self(builder.time_to_idle(Duration::from_secs(120)).build())
    }
}

impl Sessions {
    /// Brings a session that is due up to date. Nothing comes back if the provider ended it. While
    /// the provider fails, the session goes on as it is until `grace` past its tokens' expiry.
    pub async fn renew<F: Future<Output = RefreshOutcome> + Send>(
        self: &Arc<Self>,
        active: Arc<ActiveSession>,
        grace: Duration,
        ask: impl Fn(Session) -> F + Send + Sync + 'static,
    ) -> Result<Option<Arc<ActiveSession>>, Fault> {
        let usable = |active: &ActiveSession| {
            active
                .session
                .refresh()
                .is_none_or(|refresh| self.clock.now() < refresh.valid_until + grace)
        };
        let flight = self.memory.flights.0.get_with_by_ref(&active.key, Arc::default);
        let failed_at = flight.failure.lock().as_ref().map(|failure| failure.0);

        if failed_at.is_none_or(|at| self.clock.now() >= at + RETRY_AFTER)
            && let Ok(running) = flight.running.clone().try_lock_owned()
        {
            // A task of its own, so that a client that leaves cannot lose a rotated token.
            let (sessions, active, flight) = (self.clone(), active.clone(), flight.clone());
            crate::background_tasks::spawn(async move {
                let failure = sessions.renew_now(&active, ask).await.err();
                if let Some(cause) = &failure {
                    tracing::warn!(user = active.user, cause, "a refresh failed");
                }
                *flight.failure.lock() = failure.map(|cause| (sessions.clock.now(), cause));
                drop(running);
            });
        }
        let patience = match (usable(&active), failed_at) {
            (true, Some(_)) => Duration::ZERO,
            (true, None) => SHORT_WAIT,
            (false, _) => LONG_WAIT,
        };
        drop(timeout(patience, flight.running.lock()).await);

        match self.newest(&active).await? {
            Some(active) if !usable(&active) => {
                let cause = flight
                    .failure
                    .lock()
                    .clone()
                    .map_or("it is still under way".into(), |failure| failure.1);
                Err(Fault::unavailable(format!(
                    "the grace for a provider outage is over, and the refresh failed: {cause}"
                )))
            }
            other => Ok(other),
        }
    }

    /// With a store, one replica refreshes while the others wait for its result or for its death.
    async fn renew_now<F: Future<Output = RefreshOutcome>>(
        &self,
        active: &Arc<ActiveSession>,
        ask: impl Fn(Session) -> F,
    ) -> Result<(), String> {
        let Some(store) = self.store.as_deref() else {
            return self.renew_alone(active, &ask).await;
        };
        let (lock, give_up) = (format!("refresh:{}", active.key), Instant::now() + LONG_WAIT);
        while Instant::now() < give_up {
            if let Some(outcome) = with_lease(store, &lock, self.renew_alone(active, &ask)).await? {
                return outcome;
            }
            sleep(POLL).await;
            if self.still_due(active).await?.is_none() {
                return Ok(());
            }
        }
        Err("another replica is taking too long over it".into())
    }

    async fn renew_alone<F: Future<Output = RefreshOutcome>>(
        &self,
        active: &Arc<ActiveSession>,
        ask: &impl Fn(Session) -> F,
    ) -> Result<(), String> {
        let Some(active) = self.still_due(active).await? else { return Ok(()) };
        let refresh = ask(active.session.clone()).await;
        let result = match refresh {
            RefreshOutcome::Renewed(_) => "success",
            RefreshOutcome::Ended(_) => "ended",
            _ => "failure",
        };
        metrics::REFRESHES.count([&active.session.identity.provider, result]);
        let (session, outcome) = match refresh {
            RefreshOutcome::Renewed(session) => (session, Ok(())),
            RefreshOutcome::TokensOnly(session, cause) => (session, Err(cause)),
            RefreshOutcome::Ended(cause) => return self.end_because(&active, &cause).await,
            RefreshOutcome::Failed(cause) => return Err(cause),
        };
        match self.store.as_deref() {
            Some(store) => self.save_in_store(store, &active, &session).await?,
            None => {
                if let Err(too_large) = self.save_in_cookie(&active, session) {
                    return self.end_because(&active, &too_large.cause.unwrap_or_default()).await;
                }
            }
        }
        outcome
    }

    /// The old refresh token is spent by now, so this waits out a short outage of the store.
    async fn save_in_store(
        &self,
        store: &dyn Store,
        active: &Arc<ActiveSession>,
        renewed: &Session,
    ) -> Result<(), StoreError> {
        let change = |stored| Session {
            identity: renewed.identity.clone(),
            grant: renewed.grant.clone(),
            ..stored
        };
        let give_up = Instant::now() + 2 * LONG_WAIT;
        while let Err(error) = self.update_in_store(store, &active.key, change).await {
            if Instant::now() > give_up {
                return Err(error);
            }
            sleep(POLL).await;
        }
        self.still_due(active).await.map(drop)
    }

    async fn end_because(&self, active: &ActiveSession, cause: &str) -> Result<(), String> {
        tracing::info!(user = active.user, cause, "session ended at refresh");
        Ok(self.end(active, Duration::ZERO).await?)
    }

    /// Goes past the cache, and brings it up to date.
    async fn still_due(
        &self,
        active: &Arc<ActiveSession>,
    ) -> Result<Option<Arc<ActiveSession>>, StoreError> {
        let newest = match self.store.as_deref() {
            Some(store) => {
                self.reread(store, &ticket_value(&active.ticket), &active.ticket).await?
            }
            None => self.newest(active).await?,
        };
        Ok(newest.filter(|active| active.session.is_due(self.clock.now())))
    }

    /// The session as it is now, if it still lives.
    pub async fn newest(
        &self,
        active: &Arc<ActiveSession>,
    ) -> Result<Option<Arc<ActiveSession>>, StoreError> {
        let now = self.clock.now();
        match self.store {
            Some(_) => self.look_up(&ticket_value(&active.ticket), now).await,
            None => Ok(self
                .newest_in_cookie(active.clone(), now)
                .filter(|active| self.is_alive(active, now))),
        }
    }
}

impl From<StoreError> for String {
    fn from(error: StoreError) -> Self {
        error.to_string()
    }
}
