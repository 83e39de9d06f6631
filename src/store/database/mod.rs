//! A SQLite or PostgreSQL database that brings its own schema up to date.

mod postgres;
mod postgres_tls;
mod sqlite;
mod statement;

use std::path::Path;

use async_trait::async_trait;
use tokio::sync::OnceCell;

use super::StoreError;
use crate::config::DatabaseConfig;
pub use statement::{Row, Statement};

/// The steps that build one set of tables. A released step never changes; a new one is added.
pub struct Schema {
    pub name: &'static str,
    pub steps: &'static [&'static str],
    /// The oldest version that can be read without migrating it.
    pub readable_since: usize,
}

/// What a process may do to a database.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// It creates and migrates the tables.
    ReadWrite,
    /// For a command that only looks. It creates no file or table, and migrates nothing, since an
    /// earlier release may still be using the tables. Tables that do not exist read as empty.
    ReadOnly,
}

pub struct Database {
    config: DatabaseConfig,
    schema: &'static Schema,
    access: Access,
    opened: OnceCell<Opened>,
}

struct Opened {
    /// `None` for a SQLite file that does not exist and was not to be created.
    pool: Option<Box<dyn Pool>>,
    /// How many of the schema's steps the tables have.
    version: usize,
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
    pub fn new(config: DatabaseConfig, schema: &'static Schema, access: Access) -> Self {
        Self { config, schema, access, opened: OnceCell::new() }
    }

    pub fn is_read_only(&self) -> bool {
        self.access == Access::ReadOnly
    }

    pub async fn rows(&self, statement: Statement) -> Result<Vec<Row>, StoreError> {
        let Opened { pool, version } = self.opened().await?;
        match pool {
            Some(_) if (1..self.schema.readable_since).contains(version) => {
                Err(StoreError::Refused(format!(
                    "the {} tables are those of an earlier release; `doorward run` migrates them",
                    self.schema.name
                )))
            }
            Some(pool) if *version >= statement.since_version => {
                pool.connection().await?.rows(statement).await
            }
            _ => Ok(Vec::new()),
        }
    }

    /// Returns the number of rows that were changed.
    pub async fn execute(&self, statement: Statement) -> Result<u64, StoreError> {
        self.writable().await?.connection().await?.execute(statement).await
    }

    pub async fn begin(&self) -> Result<Box<dyn Connection>, StoreError> {
        self.writable().await?.transaction().await
    }

    /// Whether the database answers, or could be created.
    pub async fn ping(&self) -> Result<(), StoreError> {
        match (&self.opened().await?.pool, &self.config) {
            (Some(pool), _) => pool.connection().await?.script("SELECT 1").await,
            (None, DatabaseConfig::Sqlite(path)) => sqlite::check_folder_of(path),
            (None, DatabaseConfig::Postgres(_)) => Ok(()),
        }
    }

    async fn writable(&self) -> Result<&dyn Pool, StoreError> {
        match &self.opened().await?.pool {
            Some(pool) if self.access == Access::ReadWrite => Ok(&**pool),
            _ => Err(StoreError::Refused("this command only reads".into())),
        }
    }

    /// Connects and migrates on first use, and again after a failure.
    async fn opened(&self) -> Result<&Opened, StoreError> {
        self.opened.get_or_try_init(|| self.open()).await
    }

    async fn open(&self) -> Result<Opened, StoreError> {
        match &self.config {
            DatabaseConfig::Postgres(config) => {
                let pool = postgres::open(config)?;
                let mut transaction = pool.transaction().await?;
                // Replicas that start together take turns. In SQLite the transaction sees to that.
                transaction
                    .script("SELECT 1 FROM pg_advisory_xact_lock(7237125684078342756)")
                    .await?;
                let version = self.migrate(transaction).await?;
                Ok(Opened { pool: Some(Box::new(pool)), version })
            }
            DatabaseConfig::Sqlite(path) => match self.open_sqlite(path).await {
                Err(StoreError::Down(cause)) => {
                    Err(StoreError::Refused(format!("{}: {cause}", path.display())))
                }
                outcome => outcome,
            },
        }
    }

    async fn open_sqlite(&self, path: &Path) -> Result<Opened, StoreError> {
        if self.access == Access::ReadOnly
            && !path.try_exists().map_err(|error| StoreError::Down(error.to_string()))?
        {
            return Ok(Opened { pool: None, version: 0 });
        }
        let pool = sqlite::open(path)?;
        let version = self.migrate(pool.transaction().await?).await?;
        if self.access == Access::ReadWrite {
            // This fails if another process is switching to WAL at the same time, which has the same effect.
            let _ = pool.connection().await?.script("PRAGMA journal_mode = WAL").await;
        }
        Ok(Opened { pool: Some(Box::new(pool)), version })
    }

    /// Returns the version that the tables have afterwards.
    async fn migrate(&self, mut transaction: Box<dyn Connection>) -> Result<usize, StoreError> {
        let Schema { name, steps, .. } = *self.schema;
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
        if self.access == Access::ReadOnly {
            // Dropping the transaction rolls it back.
            return Ok(steps.len() - missing.len());
        }
        for step in missing {
            transaction.script(step).await?;
        }
        if !missing.is_empty() {
            let note = "INSERT INTO doorward_schema (name, version) VALUES ($1, $2) \
                ON CONFLICT (name) DO UPDATE SET version = excluded.version";
            transaction
                .execute(Statement::new(note).text(name).integer(steps.len() as i64))
                .await?;
        }
        transaction.commit().await?;
        Ok(steps.len())
    }
}
