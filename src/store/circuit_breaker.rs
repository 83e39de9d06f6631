//! Keeps a store that is down from holding up requests: once it is found to be down, calls fail at
//! once until a probe in the background gets through.
//!
//! A store that is merely busy is not down. A call may wait its turn for as long as other calls are
//! being answered, and one call's error counts against the store only if a probe fails too.

use std::ops::Deref;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use async_trait::async_trait;
use futures_util::future::BoxFuture;
use opentelemetry::KeyValue;
use opentelemetry::trace::SpanKind;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Expiring, Store, StoreError};
use crate::telemetry::{metrics, trace};

/// A store that answers no call for this long is down.
const LONGEST_SILENCE: Duration = Duration::from_secs(3);
/// A call fails after this long even while others are answered.
const LONGEST_CALL: Duration = Duration::from_secs(10);
const PROBE_EVERY: Duration = Duration::from_millis(200);
/// Further calls wait before their deadline starts.
const CALLS_AT_ONCE: usize = 64;

pub type Probe<S> = for<'s> fn(&'s S) -> BoxFuture<'s, Result<(), StoreError>>;

pub struct CircuitBreaker<S>(Arc<Shared<S>>);

struct Shared<S> {
    inner: S,
    /// Its name in spans.
    system: &'static str,
    probe: Probe<S>,
    outage: ArcSwapOption<StoreError>,
    is_probing: AtomicBool,
    last_answer: Mutex<Instant>,
    turns: Semaphore,
}

impl<S: Send + Sync + 'static> CircuitBreaker<S> {
    pub fn new(inner: S, system: &'static str, probe: Probe<S>) -> Self {
        Self(Arc::new(Shared {
            system,
            inner,
            probe,
            outage: ArcSwapOption::empty(),
            is_probing: AtomicBool::new(false),
            last_answer: Instant::now().into(),
            turns: Semaphore::new(CALLS_AT_ONCE),
        }))
    }

    pub async fn call<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let system = || vec![KeyValue::new("db.system.name", self.0.system)];
        trace::in_span("store", SpanKind::Client, system, self.call_unless_down(call)).await
    }

    async fn call_unless_down<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let shared = &self.0;
        let _turn = shared.turns.acquire().await;
        if let Some(outage) = shared.outage.load_full() {
            self.ensure_probing();
            return Err((*outage).clone());
        }
        let started = Instant::now();
        shared.with_deadline(call).await.inspect_err(|error| {
            if started.max(*shared.last_answer.lock()).elapsed() >= LONGEST_SILENCE {
                shared.mark_down(error);
            }
            self.ensure_probing();
        })
    }

    fn ensure_probing(&self) {
        if !self.0.is_probing.swap(true, Ordering::AcqRel) {
            tokio::spawn(probe_until_it_answers(Arc::downgrade(&self.0)));
        }
    }
}

impl<S> Deref for CircuitBreaker<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.0.inner
    }
}

impl<S> Shared<S> {
    async fn with_deadline<T>(
        &self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let (mut call, started) = (pin!(call), Instant::now());
        let deadline = || {
            (started.max(*self.last_answer.lock()) + LONGEST_SILENCE).min(started + LONGEST_CALL)
        };
        let result = loop {
            match timeout_at(deadline(), &mut call).await {
                Ok(result) => break result,
                Err(_) if Instant::now() < deadline() => {}
                Err(_) => {
                    break Err(StoreError::Down(format!(
                        "no answer within {} seconds",
                        started.elapsed().as_secs()
                    )));
                }
            }
        };
        match result {
            Ok(_) => *self.last_answer.lock() = Instant::now(),
            Err(_) => metrics::STORE_ERRORS.count([]),
        }
        result
    }

    fn mark_down(&self, error: &StoreError) {
        if self.outage.swap(Some(error.clone().into())).is_none() {
            tracing::error!(cause = %error, "the store is down");
        }
    }
}

async fn probe_until_it_answers<S>(shared: Weak<Shared<S>>) {
    while let Some(shared) = shared.upgrade() {
        match shared.with_deadline((shared.probe)(&shared.inner)).await {
            Ok(()) => {
                if shared.outage.swap(None).is_some() {
                    tracing::info!("the store is back");
                }
                return shared.is_probing.store(false, Ordering::Release);
            }
            Err(error) => shared.mark_down(&error),
        }
        sleep(PROBE_EVERY).await;
    }
}

#[async_trait]
impl<S: Store + 'static> Store for CircuitBreaker<S> {
    async fn get(&self, key: &str) -> Result<Option<String>, StoreError> {
        self.call(self.0.inner.get(key)).await
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        self.call(self.0.inner.swap(key, expected, new)).await
    }

    async fn add_member(&self, set: &str, member: Expiring<'_>) -> Result<(), StoreError> {
        self.call(self.0.inner.add_member(set, member)).await
    }

    async fn remove_member(&self, set: &str, member: &str) -> Result<(), StoreError> {
        self.call(self.0.inner.remove_member(set, member)).await
    }

    async fn members(&self, set: &str) -> Result<Vec<String>, StoreError> {
        self.call(self.0.inner.members(set)).await
    }

    /// A sweep that fails does not mark the store as down.
    async fn probe(&self) -> Result<(), StoreError> {
        self.call(self.0.inner.probe()).await
    }

    async fn sweep(&self) -> Result<(), StoreError> {
        self.0.with_deadline(self.0.inner.sweep()).await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    /// A database with one connection.
    #[derive(Default)]
    struct Slow {
        connection: tokio::sync::Mutex<()>,
        hangs: AtomicBool,
    }

    impl Slow {
        async fn query(&self) -> Result<(), StoreError> {
            let _connection = self.connection.lock().await;
            let hangs = self.hangs.load(Ordering::Relaxed);
            sleep(if hangs { Duration::from_secs(3600) } else { Duration::from_millis(60) }).await;
            Ok(())
        }
    }

    fn breaker() -> CircuitBreaker<Slow> {
        CircuitBreaker::new(Slow::default(), "test", |slow| Box::pin(slow.query()))
    }

    #[tokio::test]
    async fn a_long_queue_at_a_store_that_answers_is_no_outage() {
        let breaker = breaker();
        let results = join_all((0..80).map(|_| breaker.call(breaker.query()))).await;
        assert!(results.iter().all(Result::is_ok));
    }

    #[tokio::test]
    async fn one_calls_error_fails_no_other() {
        let breaker = breaker();
        assert!(
            breaker
                .call(async { Err::<(), _>(StoreError::Down("deadlock".into())) })
                .await
                .is_err()
        );
        assert!(breaker.call(breaker.query()).await.is_ok());
    }

    #[tokio::test]
    async fn a_silent_store_fails_calls_at_once_until_it_is_back() {
        let breaker = breaker();
        breaker.hangs.store(true, Ordering::Relaxed);
        let results = join_all((0..80).map(|_| breaker.call(breaker.query()))).await;
        assert!(results.iter().all(Result::is_err));
        assert!(matches!(breaker.call(breaker.query()).now_or_never(), Some(Err(_))));
        breaker.hangs.store(false, Ordering::Relaxed);
        let recovery = async {
            while breaker.call(breaker.query()).await.is_err() {
                sleep(PROBE_EVERY).await;
            }
        };
        tokio::time::timeout(LONGEST_CALL, recovery).await.unwrap();
    }
}
