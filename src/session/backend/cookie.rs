//! Sessions that live in their cookie. The process remembers only what a cookie cannot say yet.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::cache::SessionCache;
use super::stored::StoredSessions;
use super::{Backend, Lookup, SaveError};
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::seal::Sealer;
use crate::secret::Secret;
use crate::session::cookies::Cookies;
use crate::session::method::SignInMethods;
use crate::session::opened::{Backing, InCookie, OpenedSession, key_of};
use crate::session::record::Session;
use crate::session::revocations::RevocationList;
use crate::store::StoreError;

/// How long the previous cookie works after the browser first sends a refreshed one.
const GRACE: Duration = Duration::from_secs(30);
const REFRESHED_BYTES: u64 = 32 * 1024 * 1024;
const MAX_REMEMBERED: u64 = 100_000;
const LONGEST_ACTIVITY_STEP: Duration = Duration::from_secs(3600);

pub struct CookieBackend {
    config: Arc<Config>,
    methods: Arc<SignInMethods>,
    cookie_name: String,
    sealer: Sealer,
    cache: SessionCache,
    memory: CookieMemory,
    revocations: Arc<RevocationList>,
    clock: Clock,
}

/// Each of these is by session key.
#[derive(Clone)]
pub struct CookieMemory {
    /// Requests that were under way during a refresh still carry a spent refresh token, and the
    /// answer with the new cookie may never arrive. So the result of a refresh is kept here.
    refreshed: Cache<String, Arc<Refreshed>>,
    /// The last activity, for streams and front proxies that still hold an older cookie.
    activity: Cache<String, Time>,
    /// What the last cookie update was sealed for, so that a stream outlasts the rotation of a
    /// secret if its session does.
    resealed_for: Cache<String, String>,
}

struct Refreshed {
    session: Session,
    size: usize,
    /// For the cookie after each number of refreshes, when the browser first sent it. Oldest first.
    first_sent: Mutex<Vec<(u32, Time)>>,
}

impl Default for CookieMemory {
    fn default() -> Self {
        let weight = |_: &String, refreshed: &Arc<Refreshed>| {
            (512 + 2 * refreshed.size).try_into().unwrap_or(u32::MAX)
        };
        let lru = EvictionPolicy::lru;
        Self {
            refreshed: Cache::builder()
                .max_capacity(REFRESHED_BYTES)
                .weigher(weight)
                .eviction_policy(lru())
                .build(),
            activity: Cache::builder().max_capacity(MAX_REMEMBERED).eviction_policy(lru()).build(),
            resealed_for: Cache::builder()
                .max_capacity(MAX_REMEMBERED)
                .eviction_policy(lru())
                .build(),
        }
    }
}

impl Refreshed {
    fn note_sent(&self, refresh_count: u32, now: Time) {
        let mut first_sent = self.first_sent.lock();
        if first_sent.last().is_none_or(|last| last.0 < refresh_count) {
            // Of the entries whose grace is over, only the newest is needed: it supersedes every
            // cookie that the older ones do.
            let over = first_sent.iter().filter(|(_, at)| now >= *at + GRACE).count();
            first_sent.drain(..over.saturating_sub(1));
            first_sent.push((refresh_count, now));
        }
    }

    fn supersedes(&self, refresh_count: u32, now: Time) -> bool {
        self.first_sent.lock().iter().any(|&(newer, at)| newer > refresh_count && now >= at + GRACE)
    }
}

impl CookieBackend {
    pub fn new(
        methods: Arc<SignInMethods>,
        cookie_name: &str,
        memory: CookieMemory,
        revocations: Arc<RevocationList>,
        clock: Clock,
    ) -> Self {
        let config = methods.config.clone();
        Self {
            methods,
            sealer: Sealer::new(&config.session.secrets, "session cookie"),
            cookie_name: cookie_name.into(),
            cache: SessionCache::default(),
            config,
            memory,
            revocations,
            clock,
        }
    }

    pub fn decrypt(&self, value: &str, now: Time) -> Option<Arc<OpenedSession>> {
        let unsealed = self.sealer.open::<(Secret, Session)>(&self.cookie_name, value, now)?;
        let backing = InCookie {
            sealed_for: [unsealed.key_id, &self.cookie_name].concat(),
            is_outdated: unsealed.outdated,
        };
        let (ticket, session) = unsealed.value;
        Some(OpenedSession::new(
            &self.methods,
            (key_of(&ticket), ticket),
            session,
            value.len(),
            Backing::Cookie(backing),
        ))
    }

    /// Whether a cookie that was sealed for this secret and name would open under this config.
    fn can_open(&self, sealed_for: &str) -> bool {
        let key_id = sealed_for.strip_suffix(&self.cookie_name);
        key_id.is_some_and(|key_id| self.sealer.key_ids().any(|known| known == key_id))
    }

    /// The result of a refresh that is newer than `opened`.
    fn refreshed_since(&self, opened: &OpenedSession) -> Option<Arc<Refreshed>> {
        let refreshed = self.memory.refreshed.get(&opened.key)?;
        (refreshed.session.refresh_count() > opened.record.refresh_count()).then_some(refreshed)
    }

    fn activity_step_has_passed(&self, opened: &OpenedSession, now: Time) -> bool {
        now.since(opened.record.seen) >= self.config.session.activity_step(LONGEST_ACTIVITY_STEP)
    }
}

#[async_trait]
impl Backend for CookieBackend {
    fn cache(&self) -> &SessionCache {
        &self.cache
    }

    fn stored(&self) -> Option<&StoredSessions> {
        None
    }

    fn cookie_value(&self, ticket: &Secret, session: &Session) -> String {
        self.sealer.seal(&self.cookie_name, &(ticket, session), session.expires)
    }

    async fn open(&self, value: &str, now: Time) -> Lookup {
        if let Some(cached) = self.cache.get(value) {
            return Ok(Some(cached));
        }
        let Some(opened) = self.decrypt(value, now) else { return Ok(None) };
        if let Some(refreshed) = self.memory.refreshed.get(&opened.key) {
            refreshed.note_sent(opened.record.refresh_count(), now);
        }
        self.cache.offer(value, &opened);
        Ok(Some(opened))
    }

    fn cookie_is_superseded(&self, opened: &OpenedSession, now: Time) -> bool {
        // Only a session that is due can have been refreshed.
        opened.refresh_is_due(now)
            && self
                .refreshed_since(opened)
                .is_some_and(|newer| newer.supersedes(opened.record.refresh_count(), now))
    }

    fn is_latest(&self, opened: &OpenedSession, now: Time) -> bool {
        Arc::ptr_eq(&opened.config, &self.config) && !opened.refresh_is_due(now)
    }

    async fn latest(&self, opened: &OpenedSession) -> Lookup {
        let Backing::Cookie(backing) = &opened.backing else { return Ok(None) };
        let mut backing = backing.clone();
        if !self.can_open(&backing.sealed_for) {
            match self.memory.resealed_for.get(&opened.key) {
                Some(newer) if self.can_open(&newer) => backing.sealed_for = newer,
                _ => return Ok(None),
            }
        }
        let (session, size) = match self.refreshed_since(opened) {
            Some(newer) => {
                backing.is_outdated = true;
                let seen = opened.record.seen.max(newer.session.seen);
                (Session { seen, ..newer.session.clone() }, newer.size)
            }
            None => (opened.record.clone(), opened.size),
        };
        let names = (opened.key.clone(), opened.ticket.clone());
        Ok(Some(OpenedSession::new(&self.methods, names, session, size, Backing::Cookie(backing))))
    }

    async fn latest_uncached(&self, opened: &OpenedSession) -> Lookup {
        self.latest(opened).await
    }

    fn should_note_activity(&self, opened: &OpenedSession, now: Time) -> bool {
        self.activity_step_has_passed(opened, now)
    }

    async fn note_activity(&self, opened: &OpenedSession, now: Time) {
        self.memory.activity.insert(opened.key.clone(), now);
    }

    fn unrecorded_activity(&self, opened: &OpenedSession) -> Option<Time> {
        self.memory.activity.get(&opened.key)
    }

    fn needs_new_cookie(&self, opened: &OpenedSession, now: Time) -> bool {
        matches!(opened.backing, Backing::Cookie(InCookie { is_outdated: true, .. }))
            || self.activity_step_has_passed(opened, now)
    }

    fn note_new_cookie(&self, opened: &OpenedSession) {
        let sealed_for =
            [self.sealer.key_ids().next().unwrap_or_default(), &self.cookie_name].concat();
        if !matches!(&opened.backing, Backing::Cookie(old) if old.sealed_for == sealed_for) {
            self.memory.resealed_for.insert(opened.key.clone(), sealed_for);
        }
    }

    async fn save_refreshed(
        &self,
        opened: &OpenedSession,
        session: Session,
    ) -> Result<(), SaveError> {
        let value = self.cookie_value(&opened.ticket, &session);
        Cookies::parts_for(&value).map_err(|_| SaveError::TooLarge)?;
        let earlier = self.memory.refreshed.get(&opened.key);
        let first_sent = earlier.map_or(Vec::new(), |earlier| earlier.first_sent.lock().clone());
        let refreshed = Refreshed { session, size: value.len(), first_sent: first_sent.into() };
        self.memory.refreshed.insert(opened.key.clone(), refreshed.into());
        Ok(())
    }

    async fn end(&self, opened: &OpenedSession, delay: Duration) -> Result<(), StoreError> {
        let Session { created, expires, .. } = opened.record;
        self.revocations.add_session(&opened.key, created, delay, expires, self.clock.now());
        Ok(())
    }

    async fn end_by_key(&self, key: &str) -> Result<bool, StoreError> {
        let now = self.clock.now();
        self.revocations.add_session(
            key,
            now,
            Duration::ZERO,
            now + self.config.session.lifetime,
            now,
        );
        Ok(false)
    }

    /// A full list would sign everyone out, so these may take only half of it.
    async fn should_end_unverified(&self, _: &str) -> Result<bool, StoreError> {
        if self.revocations.is_half_full() { Err(StoreError::Full) } else { Ok(true) }
    }

    async fn end_scope(&self, scope: &str, spare: Option<&str>) -> Result<usize, StoreError> {
        let now = self.clock.now();
        self.revocations.add_scope(scope.into(), spare, now + self.config.session.lifetime, now);
        Ok(0)
    }
}
