//! A provider's document, kept between uses.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Failure;
use crate::clock::Time;

/// The pause after a failure, so that visitors cannot make the gateway hammer a provider.
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// How long the last good copy stands in while the provider fails.
const MAX_STALE: Duration = Duration::from_secs(86_400);

pub struct CachedDocument<T> {
    state: Mutex<State<T>>,
    fetching: tokio::sync::Mutex<()>,
}

struct State<T> {
    good: Option<(Arc<T>, Time)>,
    failure: Option<(Failure, Time)>,
}

impl<T> Default for CachedDocument<T> {
    fn default() -> Self {
        Self {
            state: Mutex::new(State { good: None, failure: None }),
            fetching: Default::default(),
        }
    }
}

impl<T> CachedDocument<T> {
    /// A copy younger than `max_age`. Callers that come together share one fetch.
    pub async fn get(
        &self,
        max_age: Duration,
        now: impl Fn() -> Time,
        fetch: impl Future<Output = Result<T, Failure>>,
    ) -> Result<Arc<T>, Failure> {
        let known = || {
            let state = self.state.lock();
            let good = state.good.as_ref().filter(|(_, at)| now().since(*at) < max_age);
            let failure = state.failure.as_ref().filter(|(_, at)| now().since(*at) < RETRY_AFTER);
            good.map(|(value, _)| Ok(value.clone()))
                .or_else(|| failure.map(|(failure, _)| Err(failure.clone())))
        };
        if let Some(known) = known() {
            return known;
        }
        let _turn = self.fetching.lock().await;
        if let Some(known) = known() {
            return known;
        }
        let result = fetch.await.map(Arc::new);
        match &result {
            Ok(value) => {
                *self.state.lock() = State { good: Some((value.clone(), now())), failure: None }
            }
            Err(failure) => self.state.lock().failure = Some((failure.clone(), now())),
        }
        result
    }

    /// The last good copy, for when the provider is down.
    pub fn stale(&self, now: Time) -> Option<Arc<T>> {
        self.state
            .lock()
            .good
            .as_ref()
            .filter(|(_, at)| now.since(*at) < MAX_STALE)
            .map(|(value, _)| value.clone())
    }
}
