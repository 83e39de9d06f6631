//! State that outlives a request: expiring values with compare-and-swap, and expiring sets.

mod circuit_breaker;
mod database;
mod lease;
mod memory;
mod read_only;
mod records;
mod redis;
mod redis_connection;
mod sql;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::clock::Clock;
use crate::config::StoreConfig;
use crate::request::Fault;
pub use circuit_breaker::CircuitBreaker;
pub use database::{Access, Database, Row, Schema, Statement};
pub use lease::with_lease;
pub use memory::Memory;
pub use records::{Deleted, Record, Records, Stored};

const MEMORY_BYTES: usize = 256 * 1024 * 1024;
/// Read to see whether a store answers.
const PROBE_KEY: &str = "probe";

/// `None` for `cookie`. A store connects when it is first used.
pub fn open(config: &StoreConfig, access: Access, clock: &Clock) -> Option<Arc<dyn Store>> {
    Some(match config {
        StoreConfig::Cookie => return None,
        StoreConfig::Memory => Arc::new(Memory::new(MEMORY_BYTES, clock.clone())),
        StoreConfig::Sql(database) => {
            behind_breaker(sql::Sql::new(database.clone(), access), database.system_name())
        }
        StoreConfig::Redis(server) => {
            let redis = redis::Redis::new(server.clone());
            match access {
                Access::ReadWrite => behind_breaker(redis, "redis"),
                Access::ReadOnly => behind_breaker(read_only::ReadOnly(redis), "redis"),
            }
        }
    })
}

fn behind_breaker<S: Store + 'static>(store: S, system: &'static str) -> Arc<dyn Store> {
    Arc::new(CircuitBreaker::new(store, system, |store| {
        Box::pin(async { store.get(PROBE_KEY).await.map(drop) })
    }))
}

/// A value and how long it is to be kept.
pub type Expiring<'a> = (&'a str, Duration);

#[async_trait]
pub trait Store: Send + Sync {
    async fn get(&self, key: &str) -> Result<Option<String>, StoreError>;

    /// Replaces the value if it is `expected`, in one step, and says whether it was. On either
    /// side, `None` stands for no value.
    async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError>;

    async fn add_member(&self, set: &str, member: Expiring<'_>) -> Result<(), StoreError>;

    async fn remove_member(&self, set: &str, member: &str) -> Result<(), StoreError>;

    /// Those that expire soonest come first.
    async fn members(&self, set: &str) -> Result<Vec<String>, StoreError>;

    /// For `check --online`: whether the store answers, or could be created.
    async fn probe(&self) -> Result<(), StoreError> {
        self.get(PROBE_KEY).await.map(drop)
    }

    /// Deletes what has expired, where the store does not do that by itself.
    async fn sweep(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

impl dyn Store + '_ {
    pub async fn ping(&self) -> Result<(), StoreError> {
        self.get(PROBE_KEY).await.map(drop)
    }

    /// Sets a value, whatever was there.
    pub async fn put(&self, key: &str, new: Expiring<'_>) -> Result<(), StoreError> {
        while !self.swap(key, self.get(key).await?.as_deref(), Some(new)).await? {}
        Ok(())
    }
}

#[derive(Clone, Debug)]
pub enum StoreError {
    Down(String),
    /// Waiting will not help, as with tables from a newer release.
    Refused(String),
    /// Nothing is ever evicted to make room: a dropped entry might be a revocation or a rate limit.
    Full,
}

impl fmt::Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Down(cause) => write!(f, "the store does not answer: {cause}"),
            Self::Refused(cause) => write!(f, "the store cannot be used: {cause}"),
            Self::Full => f.write_str(
                "the in-memory store is full; use SQLite, PostgreSQL or Redis as `session.store`",
            ),
        }
    }
}

impl From<StoreError> for String {
    fn from(error: StoreError) -> Self {
        error.to_string()
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::unavailable(error)
    }
}
