//! The accounts database, and the credentials in it: local users with their linked identities, and
//! the second factors of a directory's users.

mod account;
mod directory;
mod import;
mod links;
mod passkey;
pub mod passwords;
mod recent;
mod rows;
mod setup_link;
mod totp;
mod totp_keys;

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::clock::Clock;
use crate::config::DatabaseConfig;
use crate::store::{Access, CircuitBreaker, Database, Row, Schema, Statement, StoreError};
pub use account::{Account, AccountBinding, login_name, plain_text, username};
pub use import::{Import, Imported, read_import};
pub use links::Link;
pub use passkey::Passkey;
use recent::Snapshots;
pub use recent::{Lookup, Recent};
pub use rows::{Unlink, escape_like};
pub use setup_link::SETUP_LINK_LIFETIME;
pub use totp::Totp;
pub use totp_keys::TotpKeys;

static SCHEMA: Schema = Schema {
    name: "accounts",
    steps: &[
        include_str!("migrations/accounts-1.sql"),
        include_str!("migrations/accounts-2.sql"),
        include_str!("migrations/accounts-3.sql"),
    ],
    readable_since: 2,
};

/// The version of the schema that added the tables about people of other providers.
pub(super) const PEOPLE_VERSION: usize = 3;

pub struct Accounts {
    pub(super) database: CircuitBreaker<Database>,
    clock: Clock,
    snapshots: Snapshots,
    /// Counts the changes that this process knows of, so that what it has worked out is dropped.
    changes_seen: AtomicU64,
    /// Pairs of a provider and its issuer, the earliest first.
    unsaved_issuers: Mutex<Option<Vec<(String, String)>>>,
}

impl Accounts {
    /// Connects when it is first used.
    pub fn new(config: DatabaseConfig, access: Access, clock: Clock) -> Self {
        let system = config.system_name();
        let database = Database::new(config, &SCHEMA, access);
        Self {
            database: CircuitBreaker::new(database, system, |database| Box::pin(database.ping())),
            clock,
            snapshots: Snapshots::default(),
            changes_seen: AtomicU64::new(0),
            unsaved_issuers: Mutex::default(),
        }
    }

    /// Whether the database answers. It may be one that `doorward run` has yet to create or migrate.
    pub async fn probe(&self) -> Result<(), StoreError> {
        self.database.call(self.database.ping()).await
    }

    pub(super) fn changes_seen(&self) -> u64 {
        self.changes_seen.load(Ordering::Acquire)
    }

    pub(super) fn note_change(&self) {
        self.changes_seen.fetch_add(1, Ordering::Release);
    }

    pub(super) async fn rows(&self, query: Statement) -> Result<Vec<Row>, StoreError> {
        self.database.call(self.database.rows(query)).await
    }

    /// Says whether the statement changed a row.
    pub(super) async fn changes(&self, query: Statement) -> Result<bool, StoreError> {
        Ok(self.database.call(self.database.execute(query)).await? > 0)
    }
}
