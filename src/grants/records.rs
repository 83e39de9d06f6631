//! Grants in the store, and the sets that index them. A record is sealed, so that neither reading
//! nor writing the store gives access. Every write names the value that it replaces, so none can
//! bring a revoked grant back.

use std::sync::Arc;

use super::record::Grant;
use crate::clock::Clock;
use crate::config::Config;
use crate::seal::Sealer;
use crate::session::SessionScope;
use crate::store::{Store, StoreError};

const ALL: &str = "grants";

pub struct Records {
    config: Arc<Config>,
    store: Arc<dyn Store>,
    sealer: Sealer,
    clock: Clock,
}

/// A grant as it was read.
pub struct Stored {
    pub grant: Grant,
    /// Whether a secret other than the first sealed it.
    pub has_old_secret: bool,
    sealed: String,
}

fn record_name(id: &str) -> String {
    format!("grant:{id}")
}

fn set_of(user: &str) -> String {
    format!("grants:{}", SessionScope::User(user).name())
}

impl Records {
    pub fn new(config: Arc<Config>, store: Arc<dyn Store>, clock: Clock) -> Self {
        Self { sealer: Sealer::new(&config.session.secrets, "grant"), config, store, clock }
    }

    pub async fn insert(&self, grant: &Grant) -> Result<(), StoreError> {
        // It is indexed before it exists, so that a revocation cannot miss it.
        self.index(grant).await?;
        self.write(None, grant).await.map(drop)
    }

    /// Lists the grant for as long as it can last. A code that is never exchanged is listed only
    /// until it expires, so the exchange lists the grant again.
    pub async fn index(&self, grant: &Grant) -> Result<(), StoreError> {
        let time_left = grant.latest_end().since(self.clock.now());
        for set in [&set_of(&grant.user()), ALL] {
            self.store.add_member(set, (&grant.id, time_left)).await?;
        }
        Ok(())
    }

    /// `None` if it is gone or past its deadline. One that a shorter lifetime has ended is deleted,
    /// since it could not be listed or revoked, and a longer lifetime would bring it back.
    pub async fn read(&self, id: &str) -> Result<Option<Stored>, StoreError> {
        let Some(sealed) = self.store.get(&record_name(id)).await? else { return Ok(None) };
        let now = self.clock.now();
        let Some(opened) = self.sealer.open::<Grant>(id, &sealed, now) else { return Ok(None) };
        if now >= opened.value.deadline(&self.config) {
            return self.delete(id).await.map(|_| None);
        }
        Ok(Some(Stored { has_old_secret: opened.outdated, grant: opened.value, sealed }))
    }

    pub async fn get(&self, id: &str) -> Result<Option<Grant>, StoreError> {
        Ok(self.read(id).await?.map(|stored| stored.grant))
    }

    /// Says whether the record was still as it had been read.
    pub async fn replace(&self, old: &Stored, new: &Grant) -> Result<bool, StoreError> {
        self.write(Some(&old.sealed), new).await
    }

    /// Changes a grant, unless it has ended.
    pub async fn update(
        &self,
        id: &str,
        change: impl Fn(Grant) -> Grant,
    ) -> Result<(), StoreError> {
        while let Some(stored) = self.read(id).await? {
            if self.replace(&stored, &change(stored.grant.clone())).await? {
                break;
            }
        }
        Ok(())
    }

    /// A record that a replica with a newer secret has sealed does not open here. It is deleted
    /// all the same.
    pub async fn delete(&self, id: &str) -> Result<Option<Grant>, StoreError> {
        let name = record_name(id);
        while let Some(sealed) = self.store.get(&name).await? {
            if self.store.swap(&name, Some(&sealed), None).await? {
                let grant = self
                    .sealer
                    .open::<Grant>(id, &sealed, self.clock.now())
                    .map(|opened| opened.value);
                self.store.remove_member(ALL, id).await?;
                if let Some(grant) = &grant {
                    self.store.remove_member(&set_of(&grant.user()), id).await?;
                }
                return Ok(grant);
            }
        }
        Ok(None)
    }

    /// Of a user, or of everyone. Those that expire soonest come first.
    pub async fn ids(&self, user: Option<&str>) -> Result<Vec<String>, StoreError> {
        self.store.members(&user.map_or(ALL.into(), set_of)).await
    }

    async fn write(&self, expected: Option<&str>, grant: &Grant) -> Result<bool, StoreError> {
        let deadline = grant.deadline(&self.config);
        let sealed = self.sealer.seal(&grant.id, grant, deadline);
        let new = (sealed.as_str(), deadline.since(self.clock.now()));
        self.store.swap(&record_name(&grant.id), expected, Some(new)).await
    }
}

impl Stored {
    /// Changes with every write.
    pub fn version(&self) -> String {
        crate::secret::digest(&self.sealed)
    }
}
