//! Sessions: sealing, cookies, cache and lifetime.

mod active;
mod cache;
mod cookies;
mod device;
mod in_cookie;
mod in_store;
mod record;
mod refresh;
mod revocations;
mod seal;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::request::Fault;
use crate::secret::{Secret, random_text};
use crate::store::{Store, StoreError};
pub use active::{ActiveSession, Assertion, HeaderCache};
use cookies::TooLarge;
pub use cookies::{Cookies, pairs as cookie_pairs};
pub use device::Device;
use in_cookie::Successors;
use in_store::{TICKET, ticket_value};
pub use record::{AccountBinding, ProviderTokens, Refresh, Scope, Session};
use refresh::RefreshAttempts;
pub use refresh::RefreshOutcome;
use revocations::RevocationList;
pub use seal::{Sealer, derive_key};

/// How long a session outlives the same user's next sign-in in that browser.
const HANDOVER: Duration = Duration::from_secs(10);
const MAX_REVOCATIONS: usize = 200_000;

pub struct Sessions {
    config: Arc<Config>,
    clock: Clock,
    pub cookies: Arc<Cookies>,
    /// Absent when sessions live in their cookies.
    store: Option<Arc<dyn Store>>,
    sealer: Sealer,
    records: Sealer,
    cache: cache::Cache,
    memory: Arc<SessionMemory>,
}

/// What the process remembers about sessions, whichever config is in force.
pub struct SessionMemory {
    revocations: RevocationList,
    successors: Successors,
    flights: RefreshAttempts,
    /// When each cookie was last set anew, for streams and fronts that still hold an older one.
    slid: Cache<String, Time>,
}

impl Default for SessionMemory {
    fn default() -> Self {
        Self {
            revocations: RevocationList::new(MAX_REVOCATIONS),
            successors: Successors::default(),
            flights: RefreshAttempts::default(),
            slid: Cache::builder()
                .max_capacity(100_000)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
        }
    }
}

impl Sessions {
    pub fn new(
        config: Arc<Config>,
        memory: Arc<SessionMemory>,
        store: Option<Arc<dyn Store>>,
        clock: Clock,
    ) -> Self {
        Self {
            cookies: Cookies::new(&config.session.cookie).into(),
            sealer: Sealer::new(&config.session.secrets, "session cookie"),
            records: Sealer::new(&config.session.secrets, "stored session"),
            store,
            cache: Default::default(),
            config,
            clock,
            memory,
        }
    }

    /// The session of a request. A cookie that does not open is no session, never an error.
    pub async fn find(
        &self,
        headers: &HeaderMap,
        now: Time,
    ) -> Result<Option<Arc<ActiveSession>>, Fault> {
        let Some(first) = self.cookies.first_session_value(headers) else { return Ok(None) };
        let near = self.cache.near(first).and_then(|active| match self.store {
            None => self.newest_in_cookie(active, now),
            Some(_) => active.is_fresh(now).then_some(active),
        });
        let active = match near.filter(|active| self.is_alive(active, now)) {
            None => Box::pin(self.search(headers, now)).await?,
            found => found,
        };
        if let Some((store, active)) = self.store.as_deref().zip(active.as_ref())
            && self.needs_touch(active, now)
        {
            Box::pin(self.touch(store, active, now)).await;
        }
        Ok(active)
    }

    async fn search(
        &self,
        headers: &HeaderMap,
        now: Time,
    ) -> Result<Option<Arc<ActiveSession>>, StoreError> {
        for value in self.cookies.session_values(headers) {
            if let Some(active) = self.look_up(&value, now).await? {
                return Ok(Some(active));
            }
        }
        Ok(None)
    }

    async fn look_up(
        &self,
        value: &str,
        now: Time,
    ) -> Result<Option<Arc<ActiveSession>>, StoreError> {
        let active = match (self.cache.get(value), self.store.as_deref()) {
            (cached, None) => cached
                .or_else(|| self.look_up_in_cookie(value, now))
                .and_then(|active| self.newest_in_cookie(active, now)),
            (Some(active), Some(_)) if active.is_fresh(now) => Some(active),
            (stale, Some(store)) => Box::pin(self.look_up_in_store(store, value, stale)).await?,
        };
        Ok(active.filter(|active| self.is_alive(active, now)))
    }

    /// Starts a session in place of any that the request has, and returns its `Set-Cookie` lines.
    pub async fn begin(
        &self,
        mut session: Session,
        request: &HeaderMap,
        client: IpAddr,
    ) -> Result<Vec<HeaderValue>, Fault> {
        let (ticket, user, now) =
            (Secret::new(random_text::<32>()), session.identity.user(), self.clock.now());
        (session.created, session.seen, session.expires) =
            (now, now, now + self.config.session.lifetime);
        let lines =
            self.set_cookie(&ticket, &session, request).map_err(|TooLarge| too_large(&session))?;
        if let Some(store) = self.store.as_deref() {
            session.device = Some(Device::new(request, client));
            self.create_in_store(store, &ActiveSession::key_of(&ticket), &session).await?;
        }
        for old in self.all_in(request).await? {
            // Another tab may have just begun it, and still have requests under way.
            let delay = if old.session.identity.is_user(&user) { HANDOVER } else { Duration::ZERO };
            self.end(&old, delay).await?;
        }
        Ok(lines)
    }

    /// Ends the sessions whose cookies the request has, and returns them.
    pub async fn end_all_in(
        &self,
        request: &HeaderMap,
    ) -> Result<Vec<Arc<ActiveSession>>, StoreError> {
        let all = self.all_in(request).await?;
        for active in &all {
            self.end(active, Duration::ZERO).await?;
        }
        // A record that does not open here may be alive on a replica with a newer secret.
        for value in self.cookies.session_values(request).filter(|_| all.is_empty()) {
            if let Some(ticket) = value.strip_prefix(TICKET) {
                self.end_by_key(&ActiveSession::key_of(&Secret::new(ticket))).await?;
            }
        }
        Ok(all)
    }

    /// A cookie that has gone stale counts too, since a newer copy of it may be alive elsewhere.
    async fn all_in(&self, request: &HeaderMap) -> Result<Vec<Arc<ActiveSession>>, StoreError> {
        let (mut all, now) = (Vec::new(), self.clock.now());
        for value in self.cookies.session_values(request) {
            let alive = self.look_up(&value, now).await?;
            all.extend(alive.or_else(|| {
                self.open_cookie(&value, now)
                    .map(|stale| self.successor_of(&stale).map_or(stale, |next| next.0))
                    .filter(|stale| !self.memory.revocations.covers(stale, now))
            }));
        }
        Ok(all)
    }

    async fn end(&self, active: &ActiveSession, delay: Duration) -> Result<(), StoreError> {
        let now = self.clock.now();
        match self.store.as_deref() {
            Some(store) if delay.is_zero() || active.session.adopted => {
                self.end_in_store(store, &active.key).await.map(drop)
            }
            Some(store) => {
                self.update_in_store(store, &active.key, |session| Session {
                    expires: session.expires.min(now + delay),
                    ..session
                })
                .await
            }
            None => {
                self.memory.revocations.add_session(
                    &active.key,
                    &active.session,
                    delay,
                    active.session.expires,
                    now,
                );
                Ok(())
            }
        }
    }

    /// Ends a session that is in the store, and says whether there was one.
    pub async fn end_by_key(&self, key: &str) -> Result<bool, StoreError> {
        match self.store.as_deref() {
            Some(store) => self.end_in_store(store, key).await,
            None => Ok(false),
        }
    }

    /// Ends the sessions of a scope that exist now, except `spare`. Only a store can count them.
    pub async fn end_scope(
        &self,
        scope: Scope<'_>,
        spare: Option<&ActiveSession>,
    ) -> Result<usize, StoreError> {
        let (spare, now) = (spare.map(|active| active.key.as_str()), self.clock.now());
        match self.store.as_deref() {
            Some(store) => self.end_scope_in_store(store, &scope.name(), spare).await,
            None => {
                self.memory.revocations.add_scope(
                    scope.name(),
                    spare,
                    now + self.config.session.lifetime,
                    now,
                );
                Ok(0)
            }
        }
    }

    /// Forgets what has expired.
    pub async fn sweep(&self) -> Result<(), StoreError> {
        self.memory.revocations.sweep(self.clock.now());
        self.cache.sweep();
        match self.store.as_deref() {
            Some(store) => store.sweep().await,
            None => Ok(()),
        }
    }

    /// Whether the browser is due a new cookie. If so, [`Self::cookie_update`] makes it.
    pub fn wants_update(&self, active: &ActiveSession, now: Time) -> bool {
        active.resend
            || self.store.is_none()
                && now.since(active.session.seen) >= self.idle_step(Duration::from_secs(3600))
    }

    /// Called as the answer leaves, so that a slow answer cannot put back a cookie that a refresh
    /// or sign-out has replaced meanwhile.
    pub fn cookie_update(
        &self,
        active: &Arc<ActiveSession>,
        request: &HeaderMap,
    ) -> Vec<HeaderValue> {
        let now = self.clock.now();
        let active = self
            .newest_in_cookie(active.clone(), now)
            .filter(|active| !self.memory.revocations.covers(active, now));
        let Some(active) = active else { return Vec::new() };
        self.memory.slid.insert(active.key.clone(), now);
        let session = Session { seen: now, ..active.session.clone() };
        self.set_cookie(&active.ticket, &session, request).unwrap_or_default()
    }

    fn set_cookie(
        &self,
        ticket: &Secret,
        session: &Session,
        request: &HeaderMap,
    ) -> Result<Vec<HeaderValue>, TooLarge> {
        let value = match self.store {
            Some(_) => ticket_value(ticket),
            None => self.seal_cookie(ticket, session),
        };
        self.cookies.set_session(
            &value,
            (!session.transient).then(|| session.expires.since(session.seen)),
            request,
        )
    }

    /// Taking a provider out of the config ends its sessions, as does taking an address off the list
    /// for email links.
    fn knows_provider(&self, session: &Session) -> bool {
        let known = |id: &String| self.config.providers.iter().any(|provider| provider.id == *id);
        let links = self.config.email_link().filter(|(id, _)| *id == session.identity.provider);
        known(&session.identity.provider)
            && links.is_none_or(|(_, links)| {
                session.identity.email.as_ref().is_some_and(|email| links.admits(email))
            })
            && session.grant.as_ref().is_none_or(|grant| known(&grant.provider))
    }

    fn is_alive(&self, active: &ActiveSession, now: Time) -> bool {
        let ActiveSession { session, key, .. } = active;
        let slid =
            || self.memory.slid.get(key).is_some_and(|seen| now < self.deadline(session, seen));
        (now < self.deadline(session, session.seen) || slid())
            && !self.memory.revocations.covers(active, now)
    }

    /// The config in force counts too, so that shortening a limit affects existing sessions.
    fn deadline(&self, session: &Session, seen: Time) -> Time {
        let limits = &self.config.session;
        session.expires.min(session.created + limits.lifetime).min(seen + limits.idle_timeout)
    }

    fn idle_step(&self, at_most: Duration) -> Duration {
        (self.config.session.idle_timeout / 10).min(at_most)
    }
}

fn too_large(session: &Session) -> Fault {
    let sentence = "Your account has more details than fit in this site’s cookies. Its administrator can fix \
        that by keeping fewer claims (session.claims) or by keeping sessions on the server (session.store).";
    Fault::new(
        StatusCode::INTERNAL_SERVER_ERROR,
        "session_too_large",
        "Your session is too large",
        sentence,
    )
    .because(format!("the session of {} does not fit in cookies", session.identity.user()))
}
