//! A provider's metadata or keys, kept between uses and through an outage.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::failure::{Failure, down};
use crate::clock::{Clock, Time};

/// The least pause after a failure, so that visitors cannot make the gateway hammer a provider.
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// The longest pause, whatever `Retry-After` asks: without the document nobody can sign in.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How long the last good copy is used while the provider fails.
const MAX_STALE: Duration = Duration::from_secs(86_400);
/// How long a caller waits for a new copy when it could use the old one.
const WAIT_WITH_STALE: Duration = Duration::from_secs(2);

pub struct CachedDocument<T> {
    clock: Clock,
    state: Mutex<State<T>>,
    fetching: Arc<tokio::sync::Mutex<()>>,
}

struct State<T> {
    good: Option<GoodCopy<T>>,
    /// The last fetch, if it failed, and until when there is no other.
    failure: Option<(Failure, Time)>,
}

struct GoodCopy<T> {
    document: Arc<T>,
    fetched: Time,
    /// When its fetch began.
    requested: Instant,
}

impl<T: Send + Sync + 'static> CachedDocument<T> {
    pub fn new(clock: Clock) -> Arc<Self> {
        Arc::new(Self {
            clock,
            state: Mutex::new(State { good: None, failure: None }),
            fetching: Arc::default(),
        })
    }

    /// A copy younger than `max_age`, or one whose fetch began after this call. Callers that come
    /// together share one fetch.
    pub async fn fresh<F>(
        self: &Arc<Self>,
        max_age: Duration,
        fetch: impl FnOnce() -> F,
    ) -> Result<Arc<T>, Failure>
    where
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        let called = Instant::now();
        if let Some(known) = self.known(max_age, called) {
            return known;
        }
        let turn = self.fetching.clone().lock_owned().await;
        if let Some(known) = self.known(max_age, called) {
            return known;
        }
        // A task of its own, so that the result is kept even if the caller stops waiting.
        let (cache, fetch, requested) = (self.clone(), fetch(), Instant::now());
        let task = tokio::spawn(async move {
            let result = cache.remember(fetch.await, requested);
            drop(turn);
            result
        });
        task.await.unwrap_or_else(|error| Err(down(error.to_string())))
    }

    /// Like [`Self::fresh`], but while the provider is slow or failing, the last good copy will do.
    pub async fn fresh_or_stale<F>(
        self: &Arc<Self>,
        max_age: Duration,
        fetch: impl FnOnce() -> F,
    ) -> Result<Arc<T>, Failure>
    where
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        let Some(stale) = self.younger_than(MAX_STALE) else {
            return self.fresh(max_age, fetch).await;
        };
        let is_failing = self.state.lock().failure.is_some();
        let is_retrying = is_failing && self.fetching.try_lock().is_err();
        let wait = if is_retrying { Duration::ZERO } else { WAIT_WITH_STALE };
        match timeout(wait, self.fresh(max_age, fetch)).await {
            Ok(Ok(fresh)) => Ok(fresh),
            Ok(Err(_)) | Err(_) => Ok(stale),
        }
    }

    /// Lets the next caller try again at once.
    pub fn end_pause(&self) {
        if let Some((_, retry_at)) = &mut self.state.lock().failure {
            *retry_at = self.clock.now();
        }
    }

    fn younger_than(&self, max_age: Duration) -> Option<Arc<T>> {
        let state = self.state.lock();
        let copy = state.good.as_ref()?;
        (self.clock.now().since(copy.fetched) < max_age).then(|| copy.document.clone())
    }

    /// The result, if no fetch is needed or allowed.
    fn known(&self, max_age: Duration, called: Instant) -> Option<Result<Arc<T>, Failure>> {
        let (state, now) = (self.state.lock(), self.clock.now());
        match (&state.good, &state.failure) {
            (Some(copy), _) if now.since(copy.fetched) < max_age || copy.requested >= called => {
                Some(Ok(copy.document.clone()))
            }
            (_, Some((failure, retry_at))) if now < *retry_at => Some(Err(failure.clone())),
            _ => None,
        }
    }

    fn remember(&self, result: Result<T, Failure>, requested: Instant) -> Result<Arc<T>, Failure> {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        let (failure, pause) = match result {
            Ok(document) => {
                let document = Arc::new(document);
                *state = State {
                    good: Some(GoodCopy { document: document.clone(), fetched: now, requested }),
                    failure: None,
                };
                return Ok(document);
            }
            Err(Failure::Down(outage)) => {
                let pause = outage.retry_after.clamp(RETRY_AFTER, LONGEST_PAUSE);
                (Failure::Down(outage), pause)
            }
            Err(other) => (Failure::Setup(other.to_string()), RETRY_AFTER),
        };
        state.failure = Some((failure.clone(), now + pause));
        Err(failure)
    }
}
