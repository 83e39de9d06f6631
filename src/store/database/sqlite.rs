//! SQLite, through sqlx.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use sqlx::pool::PoolConnection;
use sqlx::query::Query;
use sqlx::sqlite::{SqliteArguments, SqliteConnectOptions, SqlitePoolOptions, SqliteRow};
use sqlx::{AssertSqlSafe, Column, Row as _, Sqlite, SqliteConnection, SqlitePool, Transaction};

use super::statement::Cell;
use super::{Connection, Pool, Row, Statement};
use crate::store::StoreError;

const NOW: &str = "CAST(unixepoch('subsec') * 1000 AS INTEGER)";

enum Borrowed {
    Plain(PoolConnection<Sqlite>),
    InTransaction(Transaction<'static, Sqlite>),
}

pub fn open(path: &Path) -> Result<SqlitePool, StoreError> {
    // Closing a file drops the process's locks on it, so one that exists is not opened here.
    if let Err(error) = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
        && error.kind() != ErrorKind::AlreadyExists
    {
        return Err(StoreError::Down(error.to_string()));
    }
    // One connection: SQLite has one writer, and a queue is fairer than its lock. The circuit
    // breaker's deadline comes before this one, since it can tell a queue from an outage.
    let options =
        SqlitePoolOptions::new().max_connections(1).acquire_timeout(Duration::from_secs(30));
    Ok(options.connect_lazy_with(SqliteConnectOptions::new().filename(path)))
}

/// Whether a database could be created at `path`.
pub fn check_folder_of(path: &Path) -> Result<(), StoreError> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    tempfile::tempfile_in(folder.unwrap_or(Path::new(".")))
        .map(drop)
        .map_err(|error| StoreError::Refused(format!("{}: {}", path.display(), error.kind())))
}

#[async_trait]
impl Pool for SqlitePool {
    async fn connection(&self) -> Result<Box<dyn Connection>, StoreError> {
        Ok(Box::new(Borrowed::Plain(self.acquire().await?)))
    }

    /// It holds the write lock from its start, as it could not wait for it later.
    async fn transaction(&self) -> Result<Box<dyn Connection>, StoreError> {
        Ok(Box::new(Borrowed::InTransaction(self.begin_with("BEGIN IMMEDIATE").await?)))
    }
}

impl Borrowed {
    fn inner(&mut self) -> &mut SqliteConnection {
        match self {
            Self::Plain(connection) => connection,
            Self::InTransaction(transaction) => transaction,
        }
    }
}

#[async_trait]
impl Connection for Borrowed {
    async fn rows(&mut self, statement: Statement) -> Result<Vec<Row>, StoreError> {
        // If the driver's thread dies, its stream simply ends. Only the final count shows that
        // there are no more rows.
        let mut steps = sqlx::Executor::fetch_many(self.inner(), query(statement));
        let mut rows = Vec::new();
        let mut is_complete = false;
        while let Some(step) = steps.try_next().await? {
            is_complete = step.is_left();
            if let Some(row) = step.right() {
                rows.push(read(&row)?);
            }
        }
        if !is_complete {
            return Err(StoreError::Down("the SQLite driver stopped during a query".into()));
        }
        Ok(rows)
    }

    async fn execute(&mut self, statement: Statement) -> Result<u64, StoreError> {
        Ok(query(statement).execute(self.inner()).await?.rows_affected())
    }

    async fn script(&mut self, sql: &'static str) -> Result<(), StoreError> {
        sqlx::Executor::execute(self.inner(), sqlx::raw_sql(sql)).await?;
        Ok(())
    }

    async fn commit(self: Box<Self>) -> Result<(), StoreError> {
        match *self {
            Self::Plain(_) => Ok(()),
            Self::InTransaction(transaction) => Ok(transaction.commit().await?),
        }
    }
}

fn query(statement: Statement) -> Query<'static, Sqlite, SqliteArguments> {
    let unbound = sqlx::query(AssertSqlSafe(statement.sql.replace("{now}", NOW)));
    statement.params.into_iter().fold(unbound, |query, param| match param {
        Cell::Text(text) => query.bind(text),
        Cell::Integer(number) => query.bind(number),
    })
}

fn read(row: &SqliteRow) -> Result<Row, StoreError> {
    let cells = row.columns().iter().map(|column| {
        let text = row.try_get(column.ordinal()).map(Cell::Text);
        let cell = text.or_else(|_| row.try_get(column.ordinal()).map(Cell::Integer))?;
        Ok((column.name().into(), cell))
    });
    cells.collect::<Result<_, _>>().map(Row)
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Down(error.to_string())
    }
}
