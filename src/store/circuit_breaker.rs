//! Keeps a failing store from holding up requests: each call has a deadline, and once one fails,
//! the rest fail at once until a probe in the background gets through.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use async_trait::async_trait;
use tokio::sync::Semaphore;

use super::{Expiring, PROBE_KEY, Store, StoreError};
use crate::telemetry::metrics;

const DEADLINE: Duration = Duration::from_secs(3);
const PROBE_EVERY: Duration = Duration::from_millis(200);

pub struct CircuitBreaker<S>(Arc<Shared<S>>);

struct Shared<S> {
    store: S,
    outage: ArcSwapOption<StoreError>,
    /// A flood of calls waits here, before its deadline starts, so that it is not taken for an outage.
    turns: Semaphore,
}

pub async fn with_deadline<T>(
    call: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    tokio::time::timeout(DEADLINE, call)
        .await
        .unwrap_or_else(|_| Err(StoreError::Down("no answer within 3 seconds".into())))
        .inspect_err(|_| metrics::STORE_ERRORS.count([]))
}

impl<S: Store + 'static> CircuitBreaker<S> {
    pub fn new(store: S) -> Self {
        Self(Arc::new(Shared { store, outage: ArcSwapOption::empty(), turns: Semaphore::new(64) }))
    }

    async fn guard<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let _turn = self.0.turns.acquire().await;
        if let Some(outage) = self.0.outage.load_full() {
            return Err((*outage).clone());
        }
        with_deadline(call).await.inspect_err(|error| {
            if self.0.outage.swap(Some(error.clone().into())).is_none() {
                tracing::error!(cause = %error, "the store is down");
                tokio::spawn(probe(Arc::downgrade(&self.0)));
            }
        })
    }
}

async fn probe(shared: std::sync::Weak<Shared<impl Store>>) {
    while let Some(shared) = shared.upgrade() {
        match with_deadline(shared.store.get(PROBE_KEY)).await {
            Ok(_) => {
                shared.outage.store(None);
                return tracing::info!("the store is back");
            }
            Err(error) => shared.outage.store(Some(error.into())),
        }
        tokio::time::sleep(PROBE_EVERY).await;
    }
}

#[async_trait]
impl<S: Store + 'static> Store for CircuitBreaker<S> {
    async fn get(&self, key: &str) -> Result<Option<String>, StoreError> {
        self.guard(self.0.store.get(key)).await
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        self.guard(self.0.store.swap(key, expected, new)).await
    }

    async fn add_member(&self, set: &str, member: Expiring<'_>) -> Result<(), StoreError> {
        self.guard(self.0.store.add_member(set, member)).await
    }

    async fn remove_member(&self, set: &str, member: &str) -> Result<(), StoreError> {
        self.guard(self.0.store.remove_member(set, member)).await
    }

    async fn members(&self, set: &str) -> Result<Vec<String>, StoreError> {
        self.guard(self.0.store.members(set)).await
    }

    /// A sweep that fails does not mark the store as down.
    async fn sweep(&self) -> Result<(), StoreError> {
        with_deadline(self.0.store.sweep()).await
    }
}
