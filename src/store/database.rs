//! A SQLite or PostgreSQL database that brings its own schema up to date.

use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use sqlx::any::AnyPoolOptions;
use sqlx::{AnyPool, AssertSqlSafe};
use tokio::sync::OnceCell;

use super::StoreError;
use crate::config::DatabaseConfig;

/// The steps that build one set of tables. A released step never changes; a new one is added.
pub struct Schema {
    pub name: &'static str,
    pub steps: &'static [&'static str],
}

pub struct Database {
    config: DatabaseConfig,
    schema: &'static Schema,
    pool: OnceCell<AnyPool>,
}

impl Database {
    pub fn new(config: DatabaseConfig, schema: &'static Schema) -> Self {
        Self { config, schema, pool: OnceCell::new() }
    }

    /// Connects and migrates on first use, and again after a failure.
    pub async fn pool(&self) -> Result<&AnyPool, StoreError> {
        self.pool.get_or_try_init(|| self.open()).await
    }

    pub async fn ping(&self) -> Result<(), StoreError> {
        sqlx::raw_sql("SELECT 1").execute(self.pool().await?).await?;
        Ok(())
    }

    /// `sql` with `{now}` as the database's own time in milliseconds, which all replicas share.
    pub fn timed(&self, sql: &'static str) -> AssertSqlSafe<String> {
        AssertSqlSafe(sql.replace(
            "{now}",
            match self.config {
                DatabaseConfig::Sqlite(_) => "CAST(unixepoch('subsec') * 1000 AS INTEGER)",
                DatabaseConfig::Postgres(_) => {
                    "CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)"
                }
            },
        ))
    }

    /// A transaction that holds SQLite's write lock from its start, as it cannot wait for it later.
    pub async fn begin(&self) -> Result<sqlx::Transaction<'static, sqlx::Any>, StoreError> {
        self.begin_on(self.pool().await?).await
    }

    async fn begin_on(
        &self,
        pool: &AnyPool,
    ) -> Result<sqlx::Transaction<'static, sqlx::Any>, StoreError> {
        let sqlite = matches!(self.config, DatabaseConfig::Sqlite(_));
        Ok(pool.begin_with(if sqlite { "BEGIN IMMEDIATE" } else { "BEGIN" }).await?)
    }

    async fn open(&self) -> Result<AnyPool, StoreError> {
        sqlx::any::install_default_drivers();
        // The circuit breaker's deadline comes first: it can tell a queue from an outage.
        let options = AnyPoolOptions::new().acquire_timeout(Duration::from_secs(30));
        match &self.config {
            DatabaseConfig::Postgres(url) => {
                // The pool hides why it could not connect, so the first connection is made by hand.
                drop(<sqlx::AnyConnection as sqlx::Connection>::connect(url.expose()).await?);
                self.migrate(options.max_connections(8).connect_lazy(url.expose())?).await
            }
            DatabaseConfig::Sqlite(path) => {
                let refused = |cause: &dyn std::fmt::Display| {
                    StoreError::Refused(format!("{}: {cause}", path.display()))
                };
                // Closing a file drops the process's locks on it, so one that exists is not opened here.
                match std::fs::OpenOptions::new()
                    .write(true)
                    .create_new(true)
                    .mode(0o600)
                    .open(path)
                {
                    Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => {
                        return Err(refused(&error));
                    }
                    _ => {}
                }
                let url = format!(
                    "sqlite:{}",
                    percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC)
                );
                // One connection: SQLite has one writer, and a queue is fairer than its lock.
                let pool = self
                    .migrate(options.max_connections(1).connect_lazy(&url)?)
                    .await
                    .map_err(|error| match error {
                        StoreError::Down(cause) => refused(&cause),
                        other => other,
                    })?;
                // This fails if another process is switching to WAL at the same time, which has the same effect.
                let _ = sqlx::raw_sql("PRAGMA journal_mode = WAL").execute(&pool).await;
                Ok(pool)
            }
        }
    }

    /// One transaction under a lock, so that replicas that start together take turns.
    async fn migrate(&self, pool: AnyPool) -> Result<AnyPool, StoreError> {
        let Schema { name, steps } = *self.schema;
        let mut tx = self.begin_on(&pool).await?;
        if let DatabaseConfig::Postgres(_) = self.config {
            sqlx::raw_sql("SELECT 1 FROM pg_advisory_xact_lock(7237125684078342756)")
                .execute(&mut *tx)
                .await?;
        }
        let table = "CREATE TABLE IF NOT EXISTS doorward_schema (name TEXT PRIMARY KEY, version BIGINT NOT NULL)";
        sqlx::raw_sql(table).execute(&mut *tx).await?;
        let version =
            sqlx::query_scalar("SELECT version FROM doorward_schema WHERE name = $1").bind(name);
        let version: i64 = version.fetch_optional(&mut *tx).await?.unwrap_or(0);

        let Some(missing) = usize::try_from(version).ok().and_then(|done| steps.get(done..)) else {
            return Err(StoreError::Refused(format!(
                "the {name} tables are at version {version}, from a newer Doorward; this one knows up to {}, and has left them untouched",
                steps.len()
            )));
        };
        for step in missing {
            sqlx::raw_sql(*step).execute(&mut *tx).await?;
        }
        if !missing.is_empty() {
            let note = "INSERT INTO doorward_schema VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET version = excluded.version";
            sqlx::query(note).bind(name).bind(steps.len() as i64).execute(&mut *tx).await?;
        }
        tx.commit().await?;
        Ok(pool)
    }
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Down(error.to_string())
    }
}
