//! A SQLite or PostgreSQL database that brings its own schema up to date.

mod postgres;
mod postgres_tls;
mod sqlite;
mod statement;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use tokio::sync::OnceCell;

use super::StoreError;
use crate::config::DatabaseConfig;
pub use statement::{Row, Statement};

/// The steps that build one set of tables. A released step never changes; a new one is added.
pub struct Schema {
    pub name: &'static str,
    pub steps: &'static [&'static str],
}

pub struct Database {
    config: DatabaseConfig,
    schema: &'static Schema,
    pool: OnceCell<Box<dyn Pool>>,
    /// Whether to migrate the tables of an earlier release.
    upgrades: bool,
    is_outdated: AtomicBool,
}

#[async_trait]
trait Pool: Send + Sync {
    async fn connection(&self) -> Result<Box<dyn Connection>, StoreError>;

    /// The transaction is rolled back if the connection is dropped before [`Connection::commit`].
    async fn transaction(&self) -> Result<Box<dyn Connection>, StoreError>;
}

#[async_trait]
pub trait Connection: Send {
    async fn rows(&mut self, statement: Statement) -> Result<Vec<Row>, StoreError>;

    /// Returns the number of rows that were changed.
    async fn execute(&mut self, statement: Statement) -> Result<u64, StoreError>;

    /// Runs any number of statements that have no parameters.
    async fn script(&mut self, sql: &'static str) -> Result<(), StoreError>;

    async fn commit(self: Box<Self>) -> Result<(), StoreError>;
}

impl Database {
    pub fn new(config: DatabaseConfig, schema: &'static Schema) -> Self {
        Self { config, schema, pool: OnceCell::new(), upgrades: true, is_outdated: false.into() }
    }

    /// For a command that only looks. An earlier release may still be using the tables.
    pub fn without_upgrade(self) -> Self {
        Self { upgrades: false, ..self }
    }

    /// Whether it has left the tables of an earlier release as they are.
    pub fn is_outdated(&self) -> bool {
        self.is_outdated.load(Relaxed)
    }

    pub async fn rows(&self, statement: Statement) -> Result<Vec<Row>, StoreError> {
        let pool = self.pool().await?;
        if self.is_outdated() {
            return Err(StoreError::Refused(format!(
                "the {} tables are those of an earlier release; `doorward run` migrates them",
                self.schema.name
            )));
        }
        pool.connection().await?.rows(statement).await
    }

    /// Returns the number of rows that were changed.
    pub async fn execute(&self, statement: Statement) -> Result<u64, StoreError> {
        self.pool().await?.connection().await?.execute(statement).await
    }

    pub async fn begin(&self) -> Result<Box<dyn Connection>, StoreError> {
        self.pool().await?.transaction().await
    }

    pub async fn ping(&self) -> Result<(), StoreError> {
        self.pool().await?.connection().await?.script("SELECT 1").await
    }

    /// Connects and migrates on first use, and again after a failure.
    async fn pool(&self) -> Result<&dyn Pool, StoreError> {
        Ok(&**self.pool.get_or_try_init(|| self.open()).await?)
    }

    async fn open(&self) -> Result<Box<dyn Pool>, StoreError> {
        match &self.config {
            DatabaseConfig::Postgres(config) => {
                let pool = postgres::open(config)?;
                let mut transaction = pool.transaction().await?;
                // Replicas that start together take turns. In SQLite the transaction sees to that.
                transaction
                    .script("SELECT 1 FROM pg_advisory_xact_lock(7237125684078342756)")
                    .await?;
                self.migrate(transaction).await?;
                Ok(Box::new(pool))
            }
            DatabaseConfig::Sqlite(path) => {
                let opening = async {
                    let pool = sqlite::open(path)?;
                    self.migrate(pool.transaction().await?).await?;
                    // This fails if another process is switching to WAL at the same time, which has the same effect.
                    let _ = pool.connection().await?.script("PRAGMA journal_mode = WAL").await;
                    Ok(pool)
                };
                match opening.await {
                    Ok(pool) => Ok(Box::new(pool)),
                    Err(StoreError::Down(cause)) => {
                        Err(StoreError::Refused(format!("{}: {cause}", path.display())))
                    }
                    Err(other) => Err(other),
                }
            }
        }
    }

    async fn migrate(&self, mut transaction: Box<dyn Connection>) -> Result<(), StoreError> {
        let Schema { name, steps } = *self.schema;
        let table = "CREATE TABLE IF NOT EXISTS doorward_schema (name TEXT PRIMARY KEY, version BIGINT NOT NULL)";
        transaction.script(table).await?;
        let find = Statement::new("SELECT version FROM doorward_schema WHERE name = $1").text(name);
        let version =
            transaction.rows(find).await?.first().map_or(Ok(0), |row| row.integer("version"))?;

        let Some(missing) = usize::try_from(version).ok().and_then(|done| steps.get(done..)) else {
            return Err(StoreError::Refused(format!(
                "the {name} tables are at version {version}, from a newer Doorward; this one knows up to {}, and has left them untouched",
                steps.len()
            )));
        };
        if !self.upgrades && version > 0 && !missing.is_empty() {
            self.is_outdated.store(true, Relaxed);
            return transaction.commit().await;
        }
        for step in missing {
            transaction.script(step).await?;
        }
        if !missing.is_empty() {
            let note = "INSERT INTO doorward_schema VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET version = excluded.version";
            transaction
                .execute(Statement::new(note).text(name).integer(steps.len() as i64))
                .await?;
        }
        transaction.commit().await
    }
}
