//! Sessions that live in a store, with only a random ticket in the cookie.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep};

use super::cache::SessionCache;
use super::cookie::CookieBackend;
use super::stored::StoredSessions;
use super::{Backend, Lookup, SaveError};
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::secret::Secret;
use crate::session::host_cookie::{HostCookies, is_host_cookie};
use crate::session::method::SignInMethods;
use crate::session::opened::{Backing, HostCookie, InStore, OpenedSession, OwnSignIn, key_of};
use crate::session::record::Session;
use crate::session::revocations::RevocationList;
use crate::store::{Store, StoreError, Stored};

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
    methods: Arc<SignInMethods>,
    stored: StoredSessions,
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

impl StoreBackend {
    pub fn new(
        methods: Arc<SignInMethods>,
        store: Arc<dyn Store>,
        former: CookieBackend,
        revocations: Arc<RevocationList>,
        clock: Clock,
    ) -> Self {
        let config = methods.config.clone();
        Self {
            stored: StoredSessions::new(config.clone(), store, revocations, clock.clone()),
            host_cookies: HostCookies::new(&config.session.secrets),
            cache: SessionCache::default(),
            config,
            methods,
            former,
            clock,
        }
    }

    /// Reads a session and caches it under the value of its cookie. If the record is unchanged,
    /// the cached session stays, and with it the headers that were made for it.
    async fn read(&self, cookie: &str, ticket: &Secret, host_cookie: Option<HostCookie>) -> Lookup {
        let now = self.clock.now();
        let cached = self.cache.get(cookie);
        let if_unchanged = |version: &str| {
            let cached = cached.as_ref()?;
            let backing = cached.in_store().filter(|backing| backing.version == version)?;
            backing.read_at.store(now.0, Relaxed);
            Some(cached.clone())
        };
        let records = &self.stored.records;
        let mut key = key_of(ticket);
        let sealed = records.read_sealed(&key).await?;
        if let Some(cached) = sealed.as_ref().and_then(|sealed| if_unchanged(&sealed.version())) {
            return Ok(Some(cached));
        }
        let mut found = sealed.and_then(|sealed| records.open(&key, sealed));
        let mut own_sign_in = None;
        if host_cookie.is_some()
            && found.as_ref().is_none_or(|own| own.value.replaced)
            && let Some(successor) = self.stored.successors.last_of(&key).await?
        {
            key = successor.key;
            own_sign_in =
                Some(OwnSignIn { strength: successor.strength, kept: successor.kept }.into());
            found = records.read(&key).await?;
        }
        let version = found.as_ref().map_or(String::new(), |found| found.sealed.version());
        if let Some(cached) = if_unchanged(&version) {
            return Ok(Some(cached));
        }
        // Threads that still hold the old state must look again.
        if let Some(backing) = cached.as_ref().and_then(|cached| cached.in_store()) {
            backing.read_at.store(0, Relaxed);
        }
        let Some(Stored { value: session, has_old_secret, sealed }) = found else {
            self.cache.remove(cookie);
            return Ok(None);
        };
        let backing = Backing::Store(InStore {
            cookie: cookie.into(),
            read_at: now.0.into(),
            host_cookie,
            own_sign_in,
            version,
            has_old_secret,
            ..InStore::default()
        });
        let names = (key, ticket.clone());
        let opened = OpenedSession::new(&self.methods, names, session, sealed.size(), backing);
        self.cache.insert(cookie, opened.clone());
        Ok(Some(opened))
    }

    /// The name in this backend's cache of a session that was opened before. An open stream outlasts
    /// the secret of its host's cookie if its session does, but no request may come with that cookie
    /// any more. So it gets a name that no cookie can have.
    fn cache_name<'o>(&self, opened: &OpenedSession, backing: &'o InStore) -> Cow<'o, str> {
        let is_for_streams = !Arc::ptr_eq(&opened.config, &self.config)
            && is_host_cookie(&backing.cookie)
            && self.host_cookies.open(&backing.cookie, self.clock.now()).is_none();
        if is_for_streams {
            format!("\n{}", backing.cookie).into()
        } else {
            (&*backing.cookie).into()
        }
    }
}

#[async_trait]
impl Backend for StoreBackend {
    fn cache(&self) -> &SessionCache {
        &self.cache
    }

    fn stored(&self) -> Option<&StoredSessions> {
        Some(&self.stored)
    }

    fn cookie_value(&self, ticket: &Secret, _: &Session) -> String {
        [TICKET, ticket.expose()].concat()
    }

    async fn open(&self, value: &str, now: Time) -> Lookup {
        if let Some(cached) = self.cache.get(value) {
            return Ok(Some(cached));
        }
        if let Some(ticket) = ticket_in(value) {
            return self.read(value, &ticket, None).await;
        }
        if let Some((host_cookie, ticket)) = self.host_cookies.open(value, now) {
            return self.read(value, &ticket, Some(host_cookie)).await;
        }
        let Some(former) = self.former.decrypt(value, now) else { return Ok(None) };
        // The stored session may have been used since, but this cookie has not.
        if now >= former.record.deadline(&self.config.session, former.record.seen) {
            return Ok(None);
        }
        self.stored.adopt(&former.key, &former.record).await?;
        self.read(value, &former.ticket, None).await
    }

    fn cookie_is_superseded(&self, _: &OpenedSession, _: Time) -> bool {
        false
    }

    fn is_latest(&self, opened: &OpenedSession, now: Time) -> bool {
        // The wall clock can step back, which must not keep a session fresh.
        Arc::ptr_eq(&opened.config, &self.config)
            && opened
                .in_store()
                .is_some_and(|backing| backing.read_at.load(Relaxed).abs_diff(now.0) < FRESH_MS)
    }

    async fn latest(&self, opened: &OpenedSession) -> Lookup {
        let Some(backing) = opened.in_store() else { return Ok(None) };
        let _reading = backing.reading.lock().await;
        let name = self.cache_name(opened, backing);
        match self.cache.get(&name) {
            Some(cached) if self.is_latest(&cached, self.clock.now()) => Ok(Some(cached)),
            _ => self.read(&name, &opened.ticket, backing.host_cookie.clone()).await,
        }
    }

    async fn latest_uncached(&self, opened: &OpenedSession) -> Lookup {
        let Some(backing) = opened.in_store() else { return Ok(None) };
        self.read(&self.cache_name(opened, backing), &opened.ticket, backing.host_cookie.clone())
            .await
    }

    /// Says yes to one request at a time. The write also seals the record with the first secret.
    fn should_note_activity(&self, opened: &OpenedSession, now: Time) -> bool {
        let Some(backing) = opened.in_store() else { return false };
        let step = self.config.session.activity_step(LONGEST_ACTIVITY_STEP);
        let take_turn = |last: u64| (last.abs_diff(now.0) > RETRY_ACTIVITY_MS).then_some(now.0);
        (backing.has_old_secret || now.since(opened.record.seen) >= step)
            && backing.touched_at.fetch_update(Relaxed, Relaxed, take_turn).is_ok()
    }

    async fn note_activity(&self, opened: &OpenedSession, now: Time) {
        let touch = |session: Session| Session { seen: session.seen.max(now), ..session };
        // The session was just found valid. If this fails, a later request writes again.
        let _ = self.stored.records.update(&opened.key, touch).await;
    }

    fn unrecorded_activity(&self, _: &OpenedSession) -> Option<Time> {
        None
    }

    fn needs_new_cookie(&self, opened: &OpenedSession, _: Time) -> bool {
        opened.in_store().is_some_and(|backing| match &backing.host_cookie {
            Some(host_cookie) => host_cookie.has_old_secret,
            None => !backing.cookie.starts_with(TICKET),
        })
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
            other_addresses: refreshed.other_addresses.clone(),
            ..stored
        };
        let give_up = Instant::now() + RETRY_SAVE_FOR;
        while let Err(error) = self.stored.records.update(&opened.key, change).await {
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
            return self.stored.delete(&opened.key).await.map(drop);
        }
        let end = self.clock.now() + delay;
        let shorten = |session: Session| Session {
            expires: session.expires.min(end),
            replaced: true,
            ..session
        };
        self.stored.records.update(&opened.key, shorten).await
    }

    async fn end_by_key(&self, key: &str) -> Result<bool, StoreError> {
        self.stored.delete(key).await
    }

    async fn should_end_unverified(&self, scope: &str) -> Result<bool, StoreError> {
        self.stored.has_scope(scope).await
    }

    async fn end_scope(&self, scope: &str, spare: Option<&str>) -> Result<usize, StoreError> {
        self.stored.delete_scope(scope, spare).await
    }
}
