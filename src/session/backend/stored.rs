//! Session records in a store, and the sets that index them.
//!
//! The store holds the ticket's hash and a sealed record, so a copy of it signs nobody in.

use std::sync::Arc;
use std::time::Duration;

use super::successors::Successors;
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::session::record::{Session, SessionScope};
use crate::session::revocations::RevocationList;
use crate::store::{Deleted, Record, Records, Store, StoreError};

const ALL: &str = "sessions";
/// Signing in again and again must not fill the store.
const MAX_PER_USER: usize = 500;
/// An ended session is on this replica's revocation list for longer than any cached copy of it,
/// or any read that was under way, can be used.
const REVOKED_LOCALLY_FOR: Duration = Duration::from_secs(10);

pub struct StoredSessions {
    pub records: Records<Session>,
    pub successors: Successors,
    config: Arc<Config>,
    revocations: Arc<RevocationList>,
    clock: Clock,
}

pub struct SessionPage {
    /// With their keys.
    pub sessions: Vec<(String, Session)>,
    /// On all pages, with some that have ended and are not swept yet.
    pub total: usize,
}

impl Record for Session {
    const PREFIX: &'static str = "session:";
    const PURPOSE: &'static str = "stored session";

    fn expires(&self) -> Time {
        self.expires
    }

    fn deadline(&self, config: &Config) -> Time {
        Session::deadline(self, &config.session, self.seen)
    }

    fn indexes(&self) -> Vec<String> {
        self.shared_scopes().iter().map(|scope| set_name(scope)).chain([ALL.into()]).collect()
    }
}

fn set_name(scope: &str) -> String {
    format!("sessions:{scope}")
}

/// Holds the time of the scope's last revocation, for cookie sessions that are not adopted yet.
fn cutoff_name(scope: &str) -> String {
    format!("cutoff:{scope}")
}

impl StoredSessions {
    pub fn new(
        config: Arc<Config>,
        store: Arc<dyn Store>,
        revocations: Arc<RevocationList>,
        clock: Clock,
    ) -> Self {
        let records = Records::new(&config, store.clone(), &clock);
        let successors = Successors::new(&config, store, &clock);
        Self { records, successors, config, revocations, clock }
    }

    pub fn store(&self) -> &dyn Store {
        self.records.store()
    }

    pub async fn insert(&self, key: &str, session: &Session) -> Result<(), StoreError> {
        self.records.insert(key, session).await?;
        let of_user = set_name(&SessionScope::User(&session.identity.user()).name());
        let own = self.records.keys_in(&of_user).await?;
        for oldest in &own[..own.len().saturating_sub(MAX_PER_USER)] {
            self.delete(oldest).await?;
            self.store().remove_member(&of_user, oldest).await?;
        }
        Ok(())
    }

    /// Moves a cookie session into the store. It keeps its key, so requests that do this at the
    /// same time, on any replica, arrive at one record.
    pub async fn adopt(&self, key: &str, session: &Session) -> Result<(), StoreError> {
        if !self.is_in_time(session)
            || self.records.read_sealed(key).await?.is_some()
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

    /// Says whether there was such a session.
    pub async fn delete(&self, key: &str) -> Result<bool, StoreError> {
        let now = self.clock.now();
        // An adopted session leaves a tombstone, so that its old cookie cannot bring it in again.
        // One that does not open here may be such a session.
        let tombstone_for = |session: Option<&Session>| match session {
            Some(session) => session.adopted.then(|| session.expires.since(now)),
            None => Some(self.config.session.lifetime),
        };
        let created = match self.records.delete(key, tombstone_for).await? {
            Deleted::Nothing => return Ok(false),
            Deleted::Unreadable => now,
            Deleted::Record(session) => session.created,
        };
        let keep_until = self.clock.now() + REVOKED_LOCALLY_FOR;
        self.revocations.add_session(key, created, Duration::ZERO, keep_until, now);
        Ok(true)
    }

    /// Returns how many sessions were deleted.
    pub async fn delete_scope(
        &self,
        scope: &str,
        spare: Option<&str>,
    ) -> Result<usize, StoreError> {
        let now = self.clock.now().0.to_string();
        // The error waits until the end: a store that is too full for this can still delete.
        let noted =
            self.store().put(&cutoff_name(scope), (&now, self.config.session.lifetime)).await;
        let mut count = 0;
        for key in self.records.keys_in(&set_name(scope)).await? {
            if Some(key.as_str()) != spare && self.delete(&key).await? {
                count += 1;
            }
        }
        self.successors.delete_scope(scope).await?;
        noted.map(|()| count)
    }

    pub async fn has_scope(&self, scope: &str) -> Result<bool, StoreError> {
        let has_sessions = !self.records.keys_in(&set_name(scope)).await?.is_empty();
        Ok(has_sessions || self.successors.has_scope(scope).await?)
    }

    pub async fn list(&self, user: Option<&str>) -> Result<Vec<(String, Session)>, StoreError> {
        let set = user.map_or(ALL.into(), |user| set_name(&SessionScope::User(user).name()));
        self.read_all(self.records.keys_in(&set).await?).await
    }

    /// Everyone's, those that expire last first. Only the sessions of the page are read.
    pub async fn page(&self, skip: usize, count: usize) -> Result<SessionPage, StoreError> {
        let keys = self.records.keys_in(ALL).await?;
        Ok(SessionPage {
            total: keys.len(),
            sessions: self
                .read_all(keys.into_iter().rev().skip(skip).take(count).collect())
                .await?,
        })
    }

    pub fn is_in_time(&self, session: &Session) -> bool {
        self.clock.now() < session.deadline(&self.config.session, session.seen)
    }

    async fn read_all(&self, keys: Vec<String>) -> Result<Vec<(String, Session)>, StoreError> {
        let mut found = self.records.read_all(keys).await?;
        found.retain(|(_, session)| self.is_in_time(session));
        Ok(found)
    }

    async fn was_revoked_before_adoption(&self, session: &Session) -> Result<bool, StoreError> {
        for scope in session.shared_scopes() {
            let cutoff = self.store().get(&cutoff_name(&scope)).await?;
            if cutoff.is_some_and(|time| session.created.0 < time.parse().unwrap_or(u64::MAX)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
