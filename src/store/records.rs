//! Sealed, expiring records in a store, and the sets that index them.
//!
//! A record is encrypted and bound to its key, so neither reading nor writing the store gives
//! access. Every write names the value that it replaces, so none can bring a deleted record back.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Store, StoreError};
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::seal::Sealer;
use crate::secret::digest;

/// Stands where a record was, so that it cannot be inserted again.
const TOMBSTONE: &str = "ended";
const READS_AT_ONCE: usize = 8;

/// The constants are part of the stored format.
pub trait Record: Clone + Serialize + DeserializeOwned {
    /// Goes before each key in the store.
    const PREFIX: &'static str;
    /// What its encryption key is derived for.
    const PURPOSE: &'static str;

    /// When it ends under any config.
    fn expires(&self) -> Time;

    /// When it ends under this config, which may be earlier.
    fn deadline(&self, _config: &Config) -> Time {
        self.expires()
    }

    /// The names of the sets that list it.
    fn indexes(&self) -> Vec<String> {
        Vec::new()
    }
}

pub struct Records<T> {
    config: Arc<Config>,
    store: Arc<dyn Store>,
    sealer: Sealer,
    clock: Clock,
    kind: PhantomData<fn() -> T>,
}

/// A record as it was read.
pub struct Stored<T> {
    pub value: T,
    /// Whether a secret other than the first sealed it.
    pub has_old_secret: bool,
    pub sealed: Sealed,
}

/// A record that has not been opened.
pub struct Sealed(String);

impl Sealed {
    /// Changes with every write.
    pub fn version(&self) -> String {
        digest(&self.0)
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }
}

/// What a deletion found.
pub enum Deleted<T> {
    Nothing,
    /// A replica with a newer secret may have sealed it, so it is deleted all the same.
    Unreadable,
    Record(T),
}

impl<T: Record> Records<T> {
    pub fn new(config: &Arc<Config>, store: Arc<dyn Store>, clock: &Clock) -> Self {
        Self {
            sealer: Sealer::new(&config.session.secrets, T::PURPOSE),
            config: config.clone(),
            clock: clock.clone(),
            kind: PhantomData,
            store,
        }
    }

    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub async fn read_sealed(&self, key: &str) -> Result<Option<Sealed>, StoreError> {
        Ok(self.store.get(&Self::name(key)).await?.map(Sealed))
    }

    /// `None` if it has expired, or its secret is gone.
    pub fn open(&self, key: &str, sealed: Sealed) -> Option<Stored<T>> {
        let opened = self.sealer.open(key, &sealed.0, self.clock.now())?;
        Some(Stored { value: opened.value, has_old_secret: opened.outdated, sealed })
    }

    /// The record may be past its [`Record::deadline`].
    pub async fn read(&self, key: &str) -> Result<Option<Stored<T>>, StoreError> {
        Ok(self.read_sealed(key).await?.and_then(|sealed| self.open(key, sealed)))
    }

    /// The records of these keys that exist, in the same order.
    pub async fn read_all(&self, keys: Vec<String>) -> Result<Vec<(String, T)>, StoreError> {
        let reads = stream::iter(keys).map(|key| async move {
            Ok::<_, StoreError>(self.read(&key).await?.map(|stored| (key, stored.value)))
        });
        let found: Vec<_> = reads.buffered(READS_AT_ONCE).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    /// The keys in a set. Those that expire soonest come first.
    pub async fn keys_in(&self, index: &str) -> Result<Vec<String>, StoreError> {
        self.store.members(index).await
    }

    /// Does nothing if the key is taken.
    pub async fn insert(&self, key: &str, record: &T) -> Result<(), StoreError> {
        // It is indexed before it exists, so that a revocation cannot miss it.
        self.index(key, record).await?;
        self.write(key, None, record).await.map(drop)
    }

    /// Lists a record in its sets until it expires.
    pub async fn index(&self, key: &str, record: &T) -> Result<(), StoreError> {
        let time_left = record.expires().since(self.clock.now());
        for index in record.indexes() {
            self.store.add_member(&index, (key, time_left)).await?;
        }
        Ok(())
    }

    /// Says whether the record was still as it had been read.
    pub async fn replace(&self, key: &str, old: &Stored<T>, new: &T) -> Result<bool, StoreError> {
        self.write(key, Some(&old.sealed), new).await
    }

    /// Changes a record, unless it is gone.
    pub async fn update(&self, key: &str, change: impl Fn(T) -> T) -> Result<(), StoreError> {
        self.upsert(key, |record| record.map(&change)).await
    }

    /// Writes what `change` makes of the record or of its absence, unless that is `None`.
    pub async fn upsert(
        &self,
        key: &str,
        change: impl Fn(Option<T>) -> Option<T>,
    ) -> Result<(), StoreError> {
        loop {
            let sealed = self.read_sealed(key).await?;
            let old = sealed.as_ref().and_then(|sealed| self.peek(key, sealed));
            let Some(new) = change(old) else { return Ok(()) };
            if self.write(key, sealed.as_ref(), &new).await? {
                return Ok(());
            }
        }
    }

    /// `tombstone_for` says for how long the key stays taken, if at all. It is given `None` for a
    /// record that does not open.
    pub async fn delete(
        &self,
        key: &str,
        tombstone_for: impl Fn(Option<&T>) -> Option<Duration>,
    ) -> Result<Deleted<T>, StoreError> {
        while let Some(sealed) = self.read_sealed(key).await?
            && sealed.0 != TOMBSTONE
        {
            let record = self.peek(key, &sealed);
            let tombstone = tombstone_for(record.as_ref()).map(|span| (TOMBSTONE, span));
            if !self.store.swap(&Self::name(key), Some(&sealed.0), tombstone).await? {
                continue;
            }
            let Some(record) = record else { return Ok(Deleted::Unreadable) };
            for index in record.indexes() {
                self.store.remove_member(&index, key).await?;
            }
            return Ok(Deleted::Record(record));
        }
        Ok(Deleted::Nothing)
    }

    fn peek(&self, key: &str, sealed: &Sealed) -> Option<T> {
        Some(self.sealer.open(key, &sealed.0, self.clock.now())?.value)
    }

    async fn write(&self, key: &str, old: Option<&Sealed>, new: &T) -> Result<bool, StoreError> {
        let sealed = self.sealer.seal(key, new, new.expires());
        let time_left = new.deadline(&self.config).since(self.clock.now());
        let expected = old.map(|old| old.0.as_str());
        self.store.swap(&Self::name(key), expected, Some((&sealed, time_left))).await
    }

    fn name(key: &str) -> String {
        [T::PREFIX, key].concat()
    }
}
