//! Refreshing a session's tokens, once for all the requests that are waiting for it.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use opentelemetry::KeyValue;
use opentelemetry::trace::SpanKind;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::Sessions;
use super::backend::SaveError;
use super::method::{Outage, RefreshOutcome, SignInMethod};
use super::opened::OpenedSession;
use super::record::Session;
use crate::clock::Time;
use crate::people::AccessError;
use crate::request::{Fault, with_query};
use crate::store::{StoreError, with_lease};
use crate::telemetry::{metrics, trace};

/// The pause after a failed refresh. It doubles with each further failure, up to the longest.
const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// Longer than any `Retry-After` that is heeded.
const REMEMBER_FAILURE: Duration = Duration::from_secs(2 * 3600);
/// How long a request waits for a refresh while its old claims are still usable.
const SHORT_WAIT: Duration = Duration::from_secs(3);
const LONG_WAIT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

/// The refreshes that are running or have failed, by session key.
#[derive(Clone)]
pub struct RefreshAttempts(Cache<String, Arc<Attempts>>);

#[derive(Default)]
struct Attempts {
    running: Arc<tokio::sync::Mutex<()>>,
    /// `None` unless the last attempt failed.
    failure: Mutex<Option<Failure>>,
}

#[derive(Clone)]
struct Failure {
    cause: String,
    pause: Duration,
    retry_at: Time,
}

impl Attempts {
    fn note_failure(&self, Outage { cause, retry_after }: Outage, now: Time) {
        let mut failure = self.failure.lock();
        let pause = match &*failure {
            // A session that is used too rarely to burden the provider starts from the first pause.
            Some(last) if now.since(last.retry_at) < LONGEST_PAUSE => {
                (last.pause * 2).min(LONGEST_PAUSE)
            }
            _ => FIRST_PAUSE,
        };
        *failure = Some(Failure { cause, pause, retry_at: now + pause.max(retry_after) });
    }
}

impl Default for RefreshAttempts {
    fn default() -> Self {
        let builder = Cache::builder().max_capacity(100_000).eviction_policy(EvictionPolicy::lru());
        Self(builder.time_to_idle(REMEMBER_FAILURE).build())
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
        let may_try = failure.as_ref().is_none_or(|failure| self.clock.now() >= failure.retry_at);
        let is_trying = may_try && self.start_refresh(&opened, &attempts);
        // During an outage only the request that tries again waits, as it must deliver the new cookie.
        let longest_wait = match (self.is_within_grace(&opened), failure) {
            (true, Some(_)) if !is_trying => Duration::ZERO,
            (true, _) => SHORT_WAIT,
            (false, _) => LONG_WAIT,
        };
        drop(timeout(longest_wait, attempts.running.lock()).await);

        let latest = self.latest_unless_ended(opened, self.clock.now()).await?;
        if self.is_within_grace(&latest) {
            return Ok(latest);
        }
        let failure = attempts.failure.lock().clone();
        let cause = failure.map_or("it is still under way".into(), |failure| failure.cause);
        let cause =
            format!("the grace for a provider outage is over, and the refresh failed: {cause}");
        let sign_in = with_query(&self.config.endpoint_url("sign_in"), &[("switch", "1")]);
        Err(AccessError::Unavailable(Fault::unavailable(cause).offer_sign_in(sign_in)))
    }

    /// For a stream of a cookie session that is due. A stream cannot give the browser the new
    /// cookie, so it must not spend the refresh token. It lives on only while a request would be
    /// served with the same claims.
    pub(super) fn check_unrefreshed(
        &self,
        opened: &OpenedSession,
        is_endless: bool,
    ) -> Result<(), AccessError> {
        let has_expired =
            opened.record.refresh().is_some_and(|refresh| self.clock.now() >= refresh.valid_until);
        // A client that reconnects sets off the refresh, unless one has just been tried in vain.
        let reconnecting_helps = is_endless && !self.memory.refreshes.0.contains_key(&opened.key);
        if has_expired && reconnecting_helps || !self.is_within_grace(opened) {
            return Err(AccessError::Ended(
                "its tokens have expired, and with `session.store: cookie` only a request refreshes them",
            ));
        }
        Ok(())
    }

    fn is_within_grace(&self, opened: &OpenedSession) -> bool {
        let Some(refresh) = opened.record.refresh() else { return true };
        let grace = self.methods.of(&opened.record).map(|method| method.outage_grace());
        grace.is_some_and(|grace| self.clock.now() < refresh.valid_until + grace)
    }

    /// Returns false if a refresh is running already. It gets a task of its own, so that a client that
    /// leaves cannot lose a rotated token.
    fn start_refresh(
        self: &Arc<Self>,
        opened: &Arc<OpenedSession>,
        attempts: &Arc<Attempts>,
    ) -> bool {
        let Ok(running) = attempts.running.clone().try_lock_owned() else { return false };
        let (sessions, opened, attempts) = (self.clone(), opened.clone(), attempts.clone());
        crate::background_tasks::spawn(async move {
            let provider = || {
                vec![KeyValue::new("doorward.provider", opened.record.identity.provider.clone())]
            };
            match trace::in_span(
                "refresh",
                SpanKind::Internal,
                provider,
                sessions.refresh_in_fleet(&opened),
            )
            .await
            {
                Ok(()) => {
                    *attempts.failure.lock() = None;
                    sessions.memory.refreshes.0.invalidate(&opened.key);
                }
                Err(outage) => {
                    tracing::warn!(user = opened.user, cause = outage.cause, "a refresh failed");
                    attempts.note_failure(outage, sessions.clock.now());
                }
            }
            drop(running);
        });
        true
    }

    /// With a store, one replica refreshes. The others wait for its result, or for its lock to expire.
    async fn refresh_in_fleet(&self, opened: &OpenedSession) -> Result<(), Outage> {
        let Some(stored) = self.backend.stored() else { return self.refresh_if_due(opened).await };
        let (lock, give_up) = (format!("refresh:{}", opened.key), Instant::now() + LONG_WAIT);
        while Instant::now() < give_up {
            if let Some(outcome) =
                with_lease(stored.store(), &lock, self.refresh_if_due(opened)).await?
            {
                return outcome;
            }
            sleep(POLL).await;
            if self.latest_if_due(opened).await?.is_none() {
                return Ok(());
            }
        }
        Err("another replica is taking too long over it".into())
    }

    async fn refresh_if_due(&self, opened: &OpenedSession) -> Result<(), Outage> {
        let Some(opened) = self.latest_if_due(opened).await? else { return Ok(()) };
        let method = self.methods.of(&opened.record).ok_or("there is no provider to ask")?;
        let outcome = method.refresh(opened.record.clone()).await;
        let label = match outcome {
            RefreshOutcome::Renewed(_) => "success",
            RefreshOutcome::Ended(_) => "ended",
            RefreshOutcome::TokensOnly(..) | RefreshOutcome::Failed(_) => "failure",
        };
        metrics::REFRESHES.count([&opened.record.identity.provider, label]);
        let (session, result) = match outcome {
            RefreshOutcome::Renewed(session) => (session, Ok(())),
            RefreshOutcome::TokensOnly(session, outage) => (session, Err(outage)),
            RefreshOutcome::Ended(cause) => {
                self.end_at_refresh(&opened, &cause).await?;
                if !method.can_be_asked_about(&opened.record) {
                    self.people
                        .note_refused_refresh(opened.record.claims(self.clock.now()))
                        .await?;
                }
                return Ok(());
            }
            RefreshOutcome::Failed(outage) => return Err(outage),
        };
        match self.backend.save_refreshed(&opened, session.clone()).await {
            Ok(()) if result.is_ok() => {
                Ok(self.note_refresh(method, &opened.record, &session).await?)
            }
            Ok(()) => result,
            Err(SaveError::Store(error)) => Err(error.into()),
            Err(SaveError::TooLarge) => {
                let cause = format!("the session of {} does not fit in cookies", opened.user);
                self.end_at_refresh(&opened, &cause).await
            }
        }
    }

    /// Tells `people` what the provider has said.
    async fn note_refresh(
        &self,
        method: &dyn SignInMethod,
        before: &Session,
        after: &Session,
    ) -> Result<(), StoreError> {
        let now = self.clock.now();
        if !method.can_be_asked_about(after) {
            self.people.note_refreshed_claims(before.claims(now), after.claims(now)).await?;
        }
        // The profile decides no request, so the refresh does not fail with it.
        let _ = self.people.note_profile(&method.bind(after), &after.identity, None).await;
        Ok(())
    }

    async fn end_at_refresh(&self, opened: &OpenedSession, cause: &str) -> Result<(), Outage> {
        tracing::info!(user = opened.user, cause, "session ended at refresh");
        Ok(self.backend.end(opened, Duration::ZERO).await?)
    }

    /// Reads past the cache, since another replica may just have spent the refresh token. `None`
    /// if the session has ended or been refreshed.
    async fn latest_if_due(
        &self,
        opened: &OpenedSession,
    ) -> Result<Option<Arc<OpenedSession>>, Outage> {
        let Some(latest) = self.backend.latest_uncached(opened).await? else { return Ok(None) };
        let now = self.clock.now();
        let has_ended = self.memory.revocations.covers(&latest, now);
        Ok((latest.refresh_is_due(now) && !has_ended).then_some(latest))
    }
}
