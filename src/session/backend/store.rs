//! Sessions that live in a store, with only a random ticket in the cookie.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep};

use super::cache::SessionCache;
use super::cookie::CookieBackend;
use super::records::Records;
use super::{Backend, Lookup, SaveError};
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::secret::{Secret, digest};
use crate::session::host_cookie::{HostCookies, is_host_cookie};
use crate::session::opened::{Backing, InStore, OpenedSession, key_of};
use crate::session::record::Session;
use crate::session::revocations::RevocationList;
use crate::store::{Store, StoreError};

/// Marks a cookie's value as a ticket, in format 1.
const TICKET: &str = "t1.";
const TICKET_LENGTH: usize = 43;
/// How long a replica goes by what it last read, and so how long a sign-out takes to reach it.
const FRESH_MS: u64 = 1000;
const LONGEST_ACTIVITY_STEP: Duration = Duration::from_secs(60);
/// After this long, another request tries a write of activity that failed or was abandoned.
const RETRY_ACTIVITY_MS: u64 = 5000;
/// The old refresh token is spent after a refresh, so saving the new one waits out a short outage.
const RETRY_SAVE_FOR: Duration = Duration::from_secs(60);

pub struct StoreBackend {
    config: Arc<Config>,
    records: Records,
    /// Opens the cookies from before the move to a store.
    former: CookieBackend,
    host_cookies: HostCookies,
    cache: SessionCache,
    clock: Clock,
}

/// The ticket, if a cookie's value is one.
pub fn ticket_in(value: &str) -> Option<Secret> {
    value.strip_prefix(TICKET).filter(|ticket| ticket.len() == TICKET_LENGTH).map(Secret::new)
}

fn in_store(opened: &OpenedSession) -> Option<&InStore> {
    match &opened.backing {
        Backing::Store(backing) => Some(backing),
        Backing::Cookie(_) => None,
    }
}

impl StoreBackend {
    pub fn new(
        config: Arc<Config>,
        store: Arc<dyn Store>,
        former: CookieBackend,
        revocations: Arc<RevocationList>,
        clock: Clock,
    ) -> Self {
        let records = Records::new(config.clone(), store, revocations, clock.clone());
        Self {
            host_cookies: HostCookies::new(&config.session.secrets),
            config,
            records,
            former,
            cache: SessionCache::default(),
            clock,
        }
    }

    /// Reads a session and caches it under the value of its cookie. If the record is unchanged,
    /// the cached session stays, and with it the headers that were made for it.
    async fn read(&self, cookie: &str, ticket: &Secret) -> Lookup {
        let (key, now) = (key_of(ticket), self.clock.now());
        let only_on = match self.host_cookies.open(cookie, now) {
            Some(own) => Some(own.host),
            // The secret that sealed it is gone.
            None if is_host_cookie(cookie) => return Ok(None),
            None => None,
        };
        let sealed = self.records.read_sealed(&key).await?.unwrap_or_default();
        let version = digest(&sealed);
        if let Some(cached) = self.cache.get(cookie)
            && let Some(backing) = in_store(&cached)
        {
            if backing.version == version {
                backing.read_at.store(now.0, Relaxed);
                return Ok(Some(cached));
            }
            // Threads that still hold the old state must look again.
            backing.read_at.store(0, Relaxed);
        }
        let Some(unsealed) = self.records.decrypt(&key, &sealed) else {
            self.cache.remove(cookie);
            return Ok(None);
        };
        let backing = Backing::Store(InStore {
            cookie: cookie.into(),
            only_on,
            version,
            has_old_secret: unsealed.outdated,
            read_at: now.0.into(),
            ..InStore::default()
        });
        let opened =
            OpenedSession::new(&self.config, ticket.clone(), unsealed.value, sealed.len(), backing);
        self.cache.insert(cookie, opened.clone());
        Ok(Some(opened))
    }
}

#[async_trait]
impl Backend for StoreBackend {
    fn cache(&self) -> &SessionCache {
        &self.cache
    }

    fn store(&self) -> Option<&dyn Store> {
        Some(&*self.records.store)
    }

    fn cookie_value(&self, ticket: &Secret, _: &Session) -> String {
        [TICKET, ticket.expose()].concat()
    }

    async fn insert(&self, key: &str, session: &Session) -> Result<(), StoreError> {
        self.records.insert(key, session).await
    }

    async fn open(&self, value: &str, now: Time) -> Lookup {
        if let Some(cached) = self.cache.get(value) {
            return Ok(Some(cached));
        }
        if let Some(ticket) =
            ticket_in(value).or_else(|| Some(self.host_cookies.open(value, now)?.ticket))
        {
            return self.read(value, &ticket).await;
        }
        let Some(former) = self.former.decrypt(value, now) else { return Ok(None) };
        // The stored session may have been used since, but this cookie has not.
        if now >= former.record.deadline(&self.config.session, former.record.seen) {
            return Ok(None);
        }
        self.records.adopt(&former.key, &former.record).await?;
        self.read(value, &former.ticket).await
    }

    fn cookie_is_superseded(&self, _: &OpenedSession, _: Time) -> bool {
        false
    }

    fn is_latest(&self, opened: &OpenedSession, now: Time) -> bool {
        // The wall clock can step back, which must not keep a session fresh.
        Arc::ptr_eq(&opened.config, &self.config)
            && in_store(opened)
                .is_some_and(|backing| backing.read_at.load(Relaxed).abs_diff(now.0) < FRESH_MS)
    }

    async fn latest(&self, opened: &OpenedSession) -> Lookup {
        let Some(backing) = in_store(opened) else { return Ok(None) };
        let _reading = backing.reading.lock().await;
        match self.cache.get(&backing.cookie) {
            Some(cached) if self.is_latest(&cached, self.clock.now()) => Ok(Some(cached)),
            _ => self.read(&backing.cookie, &opened.ticket).await,
        }
    }

    async fn latest_uncached(&self, opened: &OpenedSession) -> Lookup {
        let Some(backing) = in_store(opened) else { return Ok(None) };
        self.read(&backing.cookie, &opened.ticket).await
    }

    /// Says yes to one request at a time. The write also seals the record with the first secret.
    fn should_note_activity(&self, opened: &OpenedSession, now: Time) -> bool {
        let Some(backing) = in_store(opened) else { return false };
        let step = self.config.session.activity_step(LONGEST_ACTIVITY_STEP);
        let take_turn = |last: u64| (last.abs_diff(now.0) > RETRY_ACTIVITY_MS).then_some(now.0);
        (backing.has_old_secret || now.since(opened.record.seen) >= step)
            && backing.touched_at.fetch_update(Relaxed, Relaxed, take_turn).is_ok()
    }

    async fn note_activity(&self, opened: &OpenedSession, now: Time) {
        let touch = |session: Session| Session { seen: session.seen.max(now), ..session };
        // The session was just found valid. If this fails, a later request writes again.
        let _ = self.records.update(&opened.key, touch).await;
    }

    fn unrecorded_activity(&self, _: &OpenedSession) -> Option<Time> {
        None
    }

    fn needs_new_cookie(&self, opened: &OpenedSession, _: Time) -> bool {
        in_store(opened)
            .is_some_and(|backing| !backing.cookie.starts_with(TICKET) && backing.only_on.is_none())
    }

    fn note_new_cookie(&self, _: &OpenedSession) {}

    async fn save_refreshed(
        &self,
        opened: &OpenedSession,
        refreshed: Session,
    ) -> Result<(), SaveError> {
        let change = |stored| Session {
            identity: refreshed.identity.clone(),
            provider_tokens: refreshed.provider_tokens.clone(),
            ..stored
        };
        let give_up = Instant::now() + RETRY_SAVE_FOR;
        while let Err(error) = self.records.update(&opened.key, change).await {
            if Instant::now() > give_up {
                return Err(SaveError::Store(error));
            }
            sleep(Duration::from_millis(100)).await;
        }
        // Brings the cache up to date for the requests that are waiting.
        self.latest_uncached(opened).await.map(drop).map_err(SaveError::Store)
    }

    async fn end(&self, opened: &OpenedSession, delay: Duration) -> Result<(), StoreError> {
        // If an adopted record merely expired, its old cookie would be adopted again.
        if delay.is_zero() || opened.record.adopted {
            return self.records.delete(&opened.key).await.map(drop);
        }
        let end = self.clock.now() + delay;
        let shorten = |session: Session| Session { expires: session.expires.min(end), ..session };
        self.records.update(&opened.key, shorten).await
    }

    async fn end_by_key(&self, key: &str) -> Result<bool, StoreError> {
        self.records.delete(key).await
    }

    async fn should_end_unverified(&self, scope: &str) -> Result<bool, StoreError> {
        self.records.has_scope(scope).await
    }

    async fn end_scope(&self, scope: &str, spare: Option<&str>) -> Result<usize, StoreError> {
        self.records.delete_scope(scope, spare).await
    }

    async fn page(
        &self,
        skip: usize,
        count: usize,
    ) -> Result<Option<crate::session::SessionPage>, StoreError> {
        self.records.page(skip, count).await.map(Some)
    }

    async fn list(&self, user: Option<&str>) -> Result<Option<Vec<(String, Session)>>, StoreError> {
        self.records.list(user).await.map(Some)
    }
}
