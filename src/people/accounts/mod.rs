//! Local users, their credentials, and the outside identities that are linked to them.

mod account;
mod import;
mod links;
mod passkey;
pub mod passwords;
mod rows;
mod setup_link;
mod totp;
mod totp_keys;

use std::sync::Arc;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::clock::{Clock, Time};
use crate::config::DatabaseConfig;
use crate::identity::Email;
use crate::store::{CircuitBreaker, Database, Schema, StoreError};
pub use account::{Account, AccountBinding, login_name, plain_text, username};
pub use import::{Import, Imported, read_import};
pub use links::Link;
pub use passkey::Passkey;
pub use rows::Unlink;
pub use setup_link::SETUP_LINK_LIFETIME;
pub use totp::Totp;
pub use totp_keys::TotpKeys;

static SCHEMA: Schema = Schema {
    name: "accounts",
    steps: &[include_str!("migrations/accounts-1.sql"), include_str!("migrations/accounts-2.sql")],
};

/// How long a replica goes by what it last read, and so how long a change takes to reach a session.
const FRESH_MS: u64 = 1000;

pub struct Accounts {
    database: CircuitBreaker<Database>,
    clock: Clock,
    snapshots: Cache<String, Arc<tokio::sync::Mutex<Option<Snapshot>>>>,
}

/// When the account was read, and the result. A failure is cached too, so that requests do not queue for a database that is down.
type Snapshot = (Time, Result<Option<Arc<Account>>, StoreError>);

impl Accounts {
    /// Connects when it is first used.
    pub fn new(config: DatabaseConfig, clock: Clock) -> Self {
        Self::on(Database::new(config.clone(), &SCHEMA), &config, clock)
    }

    /// Leaves the tables of an earlier release as they are, and then cannot read them.
    pub fn to_inspect(config: &DatabaseConfig) -> Self {
        Self::on(Database::new(config.clone(), &SCHEMA).without_upgrade(), config, Clock::default())
    }

    fn on(database: Database, config: &DatabaseConfig, clock: Clock) -> Self {
        let snapshots =
            Cache::builder().max_capacity(20_000).eviction_policy(EvictionPolicy::lru());
        Self {
            database: CircuitBreaker::new(database, config.system_name(), |database| {
                Box::pin(database.ping())
            }),
            clock,
            snapshots: snapshots.build(),
        }
    }

    /// The account with an id or a mailbox, as it was at most a second ago.
    /// Requests that come together share one read.
    pub async fn recent(&self, id: &str) -> Result<Option<Arc<Account>>, StoreError> {
        let slot = self.snapshots.get_with_by_ref(id, Arc::default);
        let mut slot = slot.lock().await;
        let now = self.clock.now();
        if let Some((_, outcome)) = slot.as_ref().filter(|(at, _)| at.0.abs_diff(now.0) < FRESH_MS)
        {
            return outcome.clone();
        }
        let read = async {
            match Email::parse(id) {
                Some(email) => self.by_mailbox(&email).await,
                None => self.by_id(id).await,
            }
        };
        let outcome = Box::pin(read).await.map(|account| account.map(Arc::new));
        *slot = Some((if outcome.is_ok() { now } else { self.clock.now() }, outcome.clone()));
        outcome
    }

    /// The account as it was at most a second ago. `None` if it is gone, disabled, or has ended
    /// the sessions of that epoch.
    pub async fn bound_to(
        &self,
        binding: &AccountBinding,
    ) -> Result<Option<Arc<Account>>, StoreError> {
        let mut account = self.recent(&binding.id).await?;
        if account.as_ref().is_some_and(|account| account.epoch < binding.epoch) {
            // Another replica made the binding after this one last read the account.
            self.forget(&binding.id);
            account = self.recent(&binding.id).await?;
        }
        Ok(account.filter(|account| binding.is_current(account)))
    }

    /// Makes the next [`Self::recent`] ask the database.
    pub fn forget(&self, id: &str) {
        self.snapshots.invalidate(id);
    }

    pub async fn ping(&self) -> Result<(), StoreError> {
        match self.recent("").await {
            // The database has answered, and `doorward run` will migrate it.
            Err(_) if self.database.is_outdated() => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}
