//! Session records in a store, and the sets that index them.
//!
//! The store holds the ticket's hash and a sealed record, so a copy of it signs nobody in. Every
//! write names the value that it replaces, so none can bring an ended session back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::clock::Clock;
use crate::config::Config;
use crate::seal::{Opened, Sealer};
use crate::session::SessionPage;
use crate::session::record::{Session, SessionScope};
use crate::session::revocations::RevocationList;
use crate::store::{Store, StoreError};

/// Stands where an adopted session was, so that its old cookie cannot bring it in again.
const TOMBSTONE: &str = "ended";
const ALL: &str = "sessions";
/// Signing in again and again must not fill the store.
const MAX_PER_USER: usize = 500;
/// An ended session is on this replica's revocation list for longer than any cached copy of it,
/// or any read that was under way, can be used.
const REVOKED_LOCALLY_FOR: Duration = Duration::from_secs(10);

pub struct Records {
    pub store: Arc<dyn Store>,
    config: Arc<Config>,
    sealer: Sealer,
    revocations: Arc<RevocationList>,
    clock: Clock,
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

impl Records {
    pub fn new(
        config: Arc<Config>,
        store: Arc<dyn Store>,
        revocations: Arc<RevocationList>,
        clock: Clock,
    ) -> Self {
        let sealer = Sealer::new(&config.session.secrets, "stored session");
        Self { store, config, sealer, revocations, clock }
    }

    pub async fn read_sealed(&self, key: &str) -> Result<Option<String>, StoreError> {
        self.store.get(&record_name(key)).await
    }

    pub fn decrypt(&self, key: &str, sealed: &str) -> Option<Opened<'_, Session>> {
        self.sealer.open(key, sealed, self.clock.now())
    }

    pub async fn insert(&self, key: &str, session: &Session) -> Result<(), StoreError> {
        // It is indexed before it exists, so that a revocation cannot miss it.
        for set in sets_of(session) {
            self.store.add_member(&set, (key, session.expires.since(self.clock.now()))).await?;
        }
        self.write(key, None, session).await?;
        let of_user = set_name(&SessionScope::User(&session.identity.user()).name());
        let own = self.store.members(&of_user).await?;
        for oldest in &own[..own.len().saturating_sub(MAX_PER_USER)] {
            self.delete(oldest).await?;
            self.store.remove_member(&of_user, oldest).await?;
        }
        Ok(())
    }

    /// Moves a cookie session into the store. It keeps its key, so requests that do this at the
    /// same time, on any replica, arrive at one record.
    pub async fn adopt(&self, key: &str, session: &Session) -> Result<(), StoreError> {
        if self.time_left(session).is_zero()
            || self.read_sealed(key).await?.is_some()
            || self.was_revoked_before_adoption(session).await?
        {
            return Ok(());
        }
        self.insert(key, &Session { adopted: true, ..session.clone() }).await?;
        // A revocation between the first look and the insert would have missed the record.
        if self.was_revoked_before_adoption(session).await? {
            self.delete(key).await?;
        }
        Ok(())
    }

    /// Changes a session, unless it has ended.
    pub async fn update(
        &self,
        key: &str,
        change: impl Fn(Session) -> Session,
    ) -> Result<(), StoreError> {
        while let Some((sealed, session)) = self.read(key).await? {
            if self.write(key, Some(&sealed), &change(session)).await? {
                break;
            }
        }
        Ok(())
    }

    /// Says whether there was such a session.
    pub async fn delete(&self, key: &str) -> Result<bool, StoreError> {
        let name = record_name(key);
        while let Some(sealed) = self.store.get(&name).await?.filter(|sealed| sealed != TOMBSTONE) {
            let now = self.clock.now();
            // A record that a replica with a newer secret has sealed does not open here. It is
            // deleted all the same, and treated as if it had been adopted.
            let session = self.decrypt(key, &sealed).map(|opened| opened.value);
            let tombstone = match &session {
                Some(session) if session.adopted => Some((TOMBSTONE, session.expires.since(now))),
                Some(_) => None,
                None => Some((TOMBSTONE, self.config.session.lifetime)),
            };
            if self.store.swap(&name, Some(&sealed), tombstone).await? {
                let session = session.unwrap_or(Session { created: now, ..Session::default() });
                let keep_until = now + REVOKED_LOCALLY_FOR;
                self.revocations.add_session(key, session.created, Duration::ZERO, keep_until, now);
                for set in sets_of(&session) {
                    self.store.remove_member(&set, key).await?;
                }
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns how many sessions were deleted.
    pub async fn delete_scope(
        &self,
        scope: &str,
        spare: Option<&str>,
    ) -> Result<usize, StoreError> {
        let now = self.clock.now().0.to_string();
        // The error waits until the end: a store that is too full for this can still delete.
        let noted = self.store.put(&cutoff_name(scope), (&now, self.config.session.lifetime)).await;
        let mut count = 0;
        for key in self.store.members(&set_name(scope)).await? {
            if Some(key.as_str()) != spare && self.delete(&key).await? {
                count += 1;
            }
        }
        noted.map(|()| count)
    }

    pub async fn has_scope(&self, scope: &str) -> Result<bool, StoreError> {
        Ok(!self.store.members(&set_name(scope)).await?.is_empty())
    }

    pub async fn list(&self, user: Option<&str>) -> Result<Vec<(String, Session)>, StoreError> {
        let set = user.map_or(ALL.into(), |user| set_name(&SessionScope::User(user).name()));
        self.read_all(self.store.members(&set).await?).await
    }

    /// Everyone's, those that expire last first. Only the sessions of the page are read.
    pub async fn page(&self, skip: usize, count: usize) -> Result<SessionPage, StoreError> {
        let keys = self.store.members(ALL).await?;
        Ok(SessionPage {
            total: keys.len(),
            sessions: self
                .read_all(keys.into_iter().rev().skip(skip).take(count).collect())
                .await?,
        })
    }

    async fn read_all(&self, keys: Vec<String>) -> Result<Vec<(String, Session)>, StoreError> {
        let reads = stream::iter(keys).map(|key| async move {
            Ok::<_, StoreError>(self.read(&key).await?.map(|(_, session)| (key, session)))
        });
        let found: Vec<_> = reads.buffered(8).try_collect().await?;
        Ok(found
            .into_iter()
            .flatten()
            .filter(|(_, session)| !self.time_left(session).is_zero())
            .collect())
    }

    async fn was_revoked_before_adoption(&self, session: &Session) -> Result<bool, StoreError> {
        for scope in session.shared_scopes() {
            let cutoff = self.store.get(&cutoff_name(&scope)).await?;
            if cutoff.is_some_and(|time| session.created.0 < time.parse().unwrap_or(u64::MAX)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The sealed record, and the session in it.
    async fn read(&self, key: &str) -> Result<Option<(String, Session)>, StoreError> {
        let Some(sealed) = self.read_sealed(key).await? else { return Ok(None) };
        Ok(self.decrypt(key, &sealed).map(|opened| (sealed, opened.value)))
    }

    async fn write(
        &self,
        key: &str,
        expected: Option<&str>,
        session: &Session,
    ) -> Result<bool, StoreError> {
        let sealed = self.sealer.seal(key, session, session.expires);
        self.store.swap(&record_name(key), expected, Some((&sealed, self.time_left(session)))).await
    }

    fn time_left(&self, session: &Session) -> Duration {
        session.deadline(&self.config.session, session.seen).since(self.clock.now())
    }
}
