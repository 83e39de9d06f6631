//! Sessions that live in a store, with only a random ticket in the cookie.
//!
//! The store holds the ticket's hash and a sealed record, so a copy of it signs nobody in. Every
//! write names the value that it replaces, so none can bring an ended session back.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{ActiveSession, Scope, Session, Sessions};
use crate::clock::Time;
use crate::secret::{Secret, digest};
use crate::store::{Store, StoreError};

/// Marks a cookie's value as a ticket, in format 1.
pub const TICKET: &str = "t1.";
/// How long a replica goes by what it last read, and so how long a sign-out takes to reach it.
const FRESH: Duration = Duration::from_secs(1);
/// Stands where an adopted session was, so that its old cookie cannot bring it in again.
const TOMBSTONE: &str = "ended";
const ALL: &str = "sessions";
/// Signing in again and again must not fill the store.
const MAX_PER_USER: usize = 500;

pub fn ticket_value(ticket: &Secret) -> String {
    [TICKET, ticket.expose()].concat()
}

fn record_name(key: &str) -> String {
    format!("session:{key}")
}

fn set_name(scope: &str) -> String {
    format!("sessions:{scope}")
}

/// Holds the time of the scope's last revocation, for cookie sessions that are not adopted yet.
fn cutoff_name(scope: &str) -> String {
    format!("cutoff:{scope}")
}

fn sets_of(session: &Session) -> impl Iterator<Item = String> {
    session.shared_scopes().into_iter().map(|scope| set_name(&scope)).chain([ALL.into()])
}

impl ActiveSession {
    pub(super) fn is_fresh(&self, now: Time) -> bool {
        // The wall clock can step back, which must not keep a session fresh.
        self.read_at.load(Ordering::Relaxed).abs_diff(now.0) < FRESH.as_millis() as u64
    }
}

impl Sessions {
    /// For a cookie that is not cached, or not freshly. Requests that come together share one read.
    pub(super) async fn look_up_in_store(
        &self,
        store: &dyn Store,
        value: &str,
        stale: Option<Arc<ActiveSession>>,
    ) -> Result<Option<Arc<ActiveSession>>, StoreError> {
        let _turn = match &stale {
            Some(stale) => Some(stale.rereading.lock().await),
            None => None,
        };
        let now = self.clock.now();
        if let Some(active) = self.cache.get(value).filter(|active| active.is_fresh(now)) {
            return Ok(Some(active));
        }
        if let Some(ticket) = value.strip_prefix(TICKET) {
            return if ticket.len() == 43 {
                self.reread(store, value, &Secret::new(ticket)).await
            } else {
                Ok(None)
            };
        }
        let Some(old) = self.open_cookie(value, now).filter(|old| self.is_alive(old, now)) else {
            return Ok(None);
        };
        self.adopt(store, &old).await?;
        self.reread(store, value, &old.ticket).await
    }

    /// Reads a session and caches it under the cookie's `value`.
    pub(super) async fn reread(
        &self,
        store: &dyn Store,
        value: &str,
        ticket: &Secret,
    ) -> Result<Option<Arc<ActiveSession>>, StoreError> {
        let (key, now) = (ActiveSession::key_of(ticket), self.clock.now());
        let sealed = store.get(&record_name(&key)).await?.unwrap_or_default();
        let version = digest(&sealed);
        let mut unchanged = self.cache.get(value);
        if let Some(replaced) = unchanged.take_if(|active| active.version != version) {
            // Threads that still hold it must look again.
            replaced.read_at.store(0, Ordering::Relaxed);
        }
        let active = unchanged.or_else(|| {
            let opened = self
                .records
                .open::<Session>(&key, &sealed, now)
                .filter(|opened| self.knows_provider(&opened.value))?;
            let resend = !value.starts_with(TICKET);
            let active = Arc::new(ActiveSession {
                version,
                resend,
                outdated: opened.outdated,
                ..ActiveSession::new(ticket.clone(), opened.value, sealed.len())
            });
            self.cache.insert(value, active.clone());
            Some(active)
        });
        let Some(active) = active.filter(|active| self.is_alive(active, now)) else {
            self.cache.remove(value);
            return Ok(None);
        };
        active.read_at.store(now.0, Ordering::Relaxed);

        Ok(Some(active))
    }

    pub(super) fn needs_touch(&self, active: &ActiveSession, now: Time) -> bool {
        let due = active.outdated
            || now.since(active.session.seen) >= self.idle_step(Duration::from_secs(60));
        // One request tries at a time, and another may if that one failed or was abandoned.
        let free = |last: u64| (last.abs_diff(now.0) > 5000).then_some(now.0);
        due && active.touched_at.fetch_update(Ordering::Relaxed, Ordering::Relaxed, free).is_ok()
    }

    /// Notes the activity, and seals the record with the first secret.
    pub(super) async fn touch(&self, store: &dyn Store, active: &ActiveSession, now: Time) {
        let _ = self
            .update_in_store(store, &active.key, |session| Session {
                seen: session.seen.max(now),
                ..session
            })
            .await;
    }

    pub(super) async fn create_in_store(
        &self,
        store: &dyn Store,
        key: &str,
        session: &Session,
    ) -> Result<(), StoreError> {
        // Listed before it exists, so that a revocation cannot miss it.
        for set in sets_of(session) {
            store.add_member(&set, (key, session.expires.since(self.clock.now()))).await?;
        }
        self.write(store, key, None, session).await?;
        let of_user = set_name(&Scope::User(&session.identity.user()).name());
        let own = store.members(&of_user).await?;
        for oldest in &own[..own.len().saturating_sub(MAX_PER_USER)] {
            self.end_in_store(store, oldest).await?;
            store.remove_member(&of_user, oldest).await?;
        }
        Ok(())
    }

    /// Moves a cookie session into the store. It keeps its ticket, so requests that do this at the
    /// same time, on any replica, arrive at one record.
    async fn adopt(&self, store: &dyn Store, old: &ActiveSession) -> Result<(), StoreError> {
        if store.get(&record_name(&old.key)).await?.is_some()
            || self.is_cut_off(store, &old.session).await?
        {
            return Ok(());
        }
        self.create_in_store(store, &old.key, &Session { adopted: true, ..old.session.clone() })
            .await?;
        if self.is_cut_off(store, &old.session).await? {
            self.end_in_store(store, &old.key).await?;
        }
        Ok(())
    }

    async fn is_cut_off(&self, store: &dyn Store, session: &Session) -> Result<bool, StoreError> {
        for scope in session.shared_scopes() {
            let cutoff = store.get(&cutoff_name(&scope)).await?;
            if cutoff.is_some_and(|time| session.created.0 < time.parse().unwrap_or(u64::MAX)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Changes a session unless it has ended.
    pub(super) async fn update_in_store(
        &self,
        store: &dyn Store,
        key: &str,
        change: impl Fn(Session) -> Session,
    ) -> Result<(), StoreError> {
        while let Some((sealed, session)) = self.read(store, key).await? {
            if self.write(store, key, Some(&sealed), &change(session)).await? {
                break;
            }
        }
        Ok(())
    }

    /// Says whether there was such a session.
    pub(super) async fn end_in_store(
        &self,
        store: &dyn Store,
        key: &str,
    ) -> Result<bool, StoreError> {
        let name = record_name(key);
        while let Some(sealed) = store.get(&name).await?.filter(|sealed| sealed != TOMBSTONE) {
            let now = self.clock.now();
            // What a replica with a newer secret has sealed does not open here, and must end all the same.
            let session =
                self.records.open::<Session>(key, &sealed, now).map(|opened| opened.value);
            let keep_for = session.as_ref().map_or(Some(self.config.session.lifetime), |session| {
                session.adopted.then(|| session.expires.since(now))
            });
            if store.swap(&name, Some(&sealed), keep_for.map(|span| (TOMBSTONE, span))).await? {
                let session = session.unwrap_or(Session { created: now, ..Session::default() });
                // Covers this replica's cache, and reads that are under way, until they are stale.
                self.memory.revocations.add_session(
                    key,
                    &session,
                    Duration::ZERO,
                    now + 10 * FRESH,
                    now,
                );
                for set in sets_of(&session) {
                    store.remove_member(&set, key).await?;
                }
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) async fn end_scope_in_store(
        &self,
        store: &dyn Store,
        scope: &str,
        spare: Option<&str>,
    ) -> Result<usize, StoreError> {
        let cutoff = self.clock.now().0.to_string();
        // A store that is too full for this can still delete.
        let noted = store.put(&cutoff_name(scope), (&cutoff, self.config.session.lifetime)).await;
        let mut count = 0;
        for key in
            store.members(&set_name(scope)).await?.iter().filter(|key| Some(key.as_str()) != spare)
        {
            count += usize::from(self.end_in_store(store, key).await?);
        }
        noted.map(|()| count)
    }

    /// The live sessions of a user, or of everyone, oldest first. Nothing with cookie sessions.
    pub async fn list(
        &self,
        user: Option<&str>,
    ) -> Result<Option<Vec<(String, Session)>>, StoreError> {
        let Some(store) = self.store.as_deref() else { return Ok(None) };
        let set = user.map_or(ALL.into(), |user| set_name(&Scope::User(user).name()));
        let reads = stream::iter(store.members(&set).await?).map(|key| async move {
            let session = self.read(store, &key).await?.map(|(_, session)| session);
            Ok::<_, StoreError>(
                session
                    .filter(|session| self.clock.now() < self.deadline(session, session.seen))
                    .map(|session| (key, session)),
            )
        });
        let found: Vec<_> = reads.buffered(8).try_collect().await?;
        Ok(Some(found.into_iter().flatten().collect()))
    }

    async fn read(
        &self,
        store: &dyn Store,
        key: &str,
    ) -> Result<Option<(String, Session)>, StoreError> {
        let Some(sealed) = store.get(&record_name(key)).await? else { return Ok(None) };
        Ok(self.records.open(key, &sealed, self.clock.now()).map(|opened| (sealed, opened.value)))
    }

    async fn write(
        &self,
        store: &dyn Store,
        key: &str,
        expected: Option<&str>,
        session: &Session,
    ) -> Result<bool, StoreError> {
        let (sealed, ttl) = (
            self.records.seal(key, session, session.expires),
            self.deadline(session, session.seen).since(self.clock.now()),
        );
        store.swap(&record_name(key), expected, Some((&sealed, ttl))).await
    }
}
