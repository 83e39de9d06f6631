//! Blocks, added groups and generations in the accounts database, and this replica's copy of them.
//!
//! Only people for whom something was changed have an entry. So a replica keeps all entries, and
//! asks the database about once a second whether there are new ones, however many people it serves.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard};

use super::accounts::{Accounts, PEOPLE_VERSION};
use super::binding::Generation;
use super::entry::Entry;
use super::freshness::{FRESH_FOR, is_fresh};
use super::person::Name;
use crate::clock::{Clock, Time};
use crate::store::{Statement, StoreError};

pub struct Register {
    pub accounts: Arc<Accounts>,
    entries: RwLock<Entries>,
    /// Held during a read, so that requests that come together share it. It holds the last read if
    /// that failed, so that they do not queue for a database that is down.
    reading: tokio::sync::Mutex<Option<(Time, StoreError)>>,
    clock: Clock,
}

#[derive(Default)]
pub struct Entries {
    by_name: HashMap<Name, Entry>,
    /// The number of the latest change that is known to be here. Later ones have higher generations.
    pub latest: Generation,
    /// `None` until the database has answered once.
    pub read_at: Option<Time>,
}

impl Entries {
    pub fn get(&self, name: &Name) -> Option<&Entry> {
        self.by_name.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Entry)> {
        self.by_name.iter()
    }

    /// The blocked names that keep someone with these names out.
    pub fn blocks_on(&self, names: &[Name]) -> Vec<Name> {
        let tied =
            names.iter().filter_map(|name| self.get(name)).flat_map(|entry| &entry.blocked_with);
        let is_blocked = |name: &&Name| self.get(name).is_some_and(|entry| entry.blocked);
        let mut blocks: Vec<_> = names.iter().chain(tied).filter(is_blocked).cloned().collect();
        blocks.sort();
        blocks.dedup();
        blocks
    }
}

impl Register {
    pub fn new(accounts: Arc<Accounts>, clock: Clock) -> Self {
        Self { accounts, entries: RwLock::default(), reading: Default::default(), clock }
    }

    /// As they were last read.
    pub fn entries(&self) -> RwLockReadGuard<'_, Entries> {
        self.entries.read()
    }

    /// Reads the changes, unless a read has begun since this call.
    pub async fn read_now(&self) -> Result<(), StoreError> {
        let asked_at = self.clock.now();
        let mut failure = self.reading.lock().await;
        if self.was_read_after(asked_at) {
            return Ok(());
        }
        self.read_changes(&mut failure).await
    }

    /// Reads the changes unless the copy is fresh. One request does so when the copy is half as old
    /// as it may get, so that the others need not wait for the database.
    pub async fn keep_fresh(&self) -> Result<(), StoreError> {
        let asked_at = self.clock.now();
        let is_younger_than = |span| self.was_read_after(asked_at - span);
        if is_younger_than(FRESH_FOR / 2) {
            return Ok(());
        }
        let mut failure = match self.reading.try_lock() {
            Ok(failure) => failure,
            Err(_) if is_younger_than(FRESH_FOR) => return Ok(()),
            Err(_) => self.reading.lock().await,
        };
        let outcome = match &*failure {
            Some((at, error)) if is_fresh(*at, self.clock.now()) => Err(error.clone()),
            _ if is_younger_than(FRESH_FOR / 2) => Ok(()),
            _ => self.read_changes(&mut failure).await,
        };
        if self.is_fresh() { Ok(()) } else { outcome }
    }

    /// Whether the database has answered within the last second.
    pub fn is_fresh(&self) -> bool {
        self.was_read_after(self.clock.now() - FRESH_FOR)
    }

    /// A time in the future is from before the clock stepped back, and does not count.
    fn was_read_after(&self, time: Time) -> bool {
        let read_at = self.entries().read_at;
        read_at.is_some_and(|at| time < at && at <= self.clock.now())
    }

    /// Changes the entries of `names` in one transaction. `edit` gets them in that order, with a
    /// generation that is above all others. If it returns false, nothing changes, and this returns false.
    pub async fn change(
        &self,
        names: &[Name],
        edit: impl FnOnce(&mut [Entry], Generation) -> bool,
    ) -> Result<bool, StoreError> {
        const RAISE: &str = "UPDATE doorward_changes SET latest = CASE WHEN latest < $1 THEN $1 ELSE latest + 1 END";
        const READ: &str = "SELECT entry FROM doorward_register WHERE name = $1";
        const WRITE: &str = "INSERT INTO doorward_register (name, entry, change_number) VALUES ($1, $2, $3) \
            ON CONFLICT (name) DO UPDATE SET entry = excluded.entry, change_number = excluded.change_number";
        let database = &self.accounts.database;
        let steps = async {
            let mut transaction = database.begin().await?;
            transaction.execute(Statement::new(RAISE).integer(self.clock.now().0 as i64)).await?;
            let rows = transaction.rows(latest_change()).await?;
            let number = rows.first().ok_or_else(no_counter)?.integer("latest")?;

            let mut before = Vec::new();
            for name in names {
                let rows = transaction.rows(Statement::new(READ).text(name.as_str())).await?;
                before.push(match rows.first() {
                    Some(row) => parse(name, &row.text("entry")?),
                    None => Entry::default(),
                });
            }
            let mut after = before.clone();
            if !edit(&mut after, Generation(number as u64)) {
                return Ok(false);
            }
            for ((name, entry), old) in names.iter().zip(&after).zip(&before) {
                if entry != old {
                    let json = serde_json::json!(entry).to_string();
                    let write = Statement::new(WRITE).text(name.as_str()).text(&*json);
                    transaction.execute(write.integer(number)).await?;
                }
            }
            transaction.commit().await?;
            Ok(true)
        };
        let is_changed = database.call(steps).await?;
        // The change is made. If this fails, this replica learns of it as the others do.
        let _ = self.read_now().await;
        Ok(is_changed)
    }

    async fn read_changes(
        &self,
        failure: &mut Option<(Time, StoreError)>,
    ) -> Result<(), StoreError> {
        let outcome = Box::pin(self.update_copy()).await;
        *failure = outcome.clone().err().map(|error| (self.clock.now(), error));
        outcome
    }

    async fn update_copy(&self) -> Result<(), StoreError> {
        const CHANGED: &str = "SELECT name, entry FROM doorward_register WHERE change_number > $1";
        let started = self.clock.now();
        let known = self.entries().latest;
        // There is no row only in tables that a command reads without migrating them.
        let latest = match self.accounts.rows(latest_change()).await?.first() {
            Some(row) => Generation(row.integer("latest")? as u64),
            None if self.accounts.database.is_read_only() => Generation::default(),
            None => return Err(no_counter()),
        };
        // A lower number means that the database has lost writes, or was restored.
        let is_reset = latest < known;
        let mut changed = Vec::new();
        if latest != known {
            let after = if is_reset { 0 } else { known.0 as i64 };
            for row in self.accounts.rows(Statement::new(CHANGED).integer(after)).await? {
                let name = Name::from_stored(row.text("name")?);
                let entry = parse(&name, &row.text("entry")?);
                changed.push((name, entry));
            }
        }
        let mut entries = self.entries.write();
        if is_reset {
            entries.by_name.clear();
        }
        entries.by_name.extend(changed);
        entries.latest = latest;
        entries.read_at = Some(started);
        if latest != known {
            self.accounts.note_change();
        }
        Ok(())
    }
}

fn latest_change() -> Statement {
    Statement::new("SELECT latest FROM doorward_changes").since_version(PEOPLE_VERSION)
}

fn no_counter() -> StoreError {
    StoreError::Refused("the table doorward_changes has lost its row".into())
}

/// An entry that cannot be read may have been a block, so it counts as one.
fn parse(name: &Name, json: &str) -> Entry {
    serde_json::from_str(json).unwrap_or_else(|_| {
        tracing::error!(
            name = name.as_str(),
            "a row of doorward_register is damaged, and counts as a block"
        );
        Entry { blocked: true, ..Entry::default() }
    })
}
