//! Accounts as they were a moment ago, so that a busy session costs about one read a second.

use std::sync::Arc;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::{Account, Accounts};
use crate::clock::Time;
use crate::email::Email;
use crate::people::freshness::{Freshness, is_fresh};
use crate::store::StoreError;

const MAX_SNAPSHOTS: u64 = 20_000;

#[derive(Clone, Copy)]
pub enum Lookup<'a> {
    Id(&'a str),
    /// By the id of their entry. Someone who has no row yet has an empty account.
    DirectoryUser(&'a str),
    Mailbox(&'a Email),
}

#[derive(Clone)]
pub struct Recent {
    pub account: Option<Arc<Account>>,
    /// When the database was last asked.
    pub asked_at: Time,
}

/// By id or by mailbox. The lock is held during a read, so that requests that come together share it.
pub struct Snapshots(Cache<String, Arc<tokio::sync::Mutex<Snapshot>>>);

#[derive(Default)]
struct Snapshot {
    last_known: Option<Recent>,
    /// The last read, if it failed. It is kept so that requests do not queue for a database that is down.
    failure: Option<(Time, StoreError)>,
}

impl Default for Snapshots {
    fn default() -> Self {
        let builder = Cache::builder().max_capacity(MAX_SNAPSHOTS);
        Self(builder.eviction_policy(EvictionPolicy::lru()).build())
    }
}

impl Accounts {
    pub async fn recent(
        &self,
        lookup: Lookup<'_>,
        freshness: Freshness,
    ) -> Result<Recent, StoreError> {
        let name = match lookup {
            Lookup::Id(id) => id.to_owned(),
            Lookup::DirectoryUser(subject) => Account::of_directory_user(subject).id,
            Lookup::Mailbox(email) => email.key(),
        };
        let slot = self.snapshots.0.get_with(name, Arc::default);
        let mut snapshot = slot.lock().await;
        let now = self.clock.now();
        let asked_at = match (&snapshot.failure, &snapshot.last_known) {
            (Some((failed_at, _)), _) => Some(*failed_at),
            (None, known) => known.as_ref().map(|known| known.asked_at),
        };
        if freshness == Freshness::Current || !asked_at.is_some_and(|at| is_fresh(at, now)) {
            match Box::pin(self.look_up(lookup)).await {
                Ok(account) => {
                    let known = Recent { account: account.map(Arc::new), asked_at: now };
                    *snapshot = Snapshot { last_known: Some(known), failure: None };
                }
                Err(error) => snapshot.failure = Some((self.clock.now(), error)),
            }
        }
        match (&snapshot.failure, &snapshot.last_known) {
            (None, Some(known)) => Ok(known.clone()),
            (Some((failed_at, StoreError::Down(_))), Some(known))
                if freshness == Freshness::LastKnown =>
            {
                Ok(Recent { asked_at: *failed_at, ..known.clone() })
            }
            (Some((_, error)), _) => Err(error.clone()),
            (None, None) => Err(StoreError::Down("the account was not read".into())),
        }
    }

    async fn look_up(&self, lookup: Lookup<'_>) -> Result<Option<Account>, StoreError> {
        match lookup {
            Lookup::Id(id) => self.any_by_id(id).await,
            Lookup::DirectoryUser(subject) => self.of_directory_user(subject).await.map(Some),
            Lookup::Mailbox(email) => self.by_mailbox(email).await,
        }
    }

    /// Makes the next [`Self::recent`] for this account ask the database.
    pub(super) fn forget(&self, account: &Account) {
        self.snapshots.0.invalidate(&account.id);
        if let Some(email) = &account.email {
            self.snapshots.0.invalidate(&email.key());
        }
        self.note_change();
    }
}
