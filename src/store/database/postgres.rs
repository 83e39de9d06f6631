//! PostgreSQL, through tokio-postgres. Each statement is parsed, bound and run in one exchange and
//! leaves nothing behind, so a pooler such as PgBouncer may give each to another server connection.

use std::time::Duration;

use async_trait::async_trait;
use deadpool::managed::{self, Metrics, Object, PoolError, QueueMode, RecycleError, RecycleResult};
use tokio::task::AbortHandle;
use tokio_postgres::types::{ToSql, Type};

use super::statement::Cell;
use super::{Connection, Pool, Row, Statement, postgres_tls};
use crate::config::PostgresConfig;
use crate::request::causes;
use crate::store::StoreError;

const NOW: &str = "CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)";
const MAX_CONNECTIONS: usize = 8;
/// A firewall may have forgotten a connection that was idle for longer, and would drop its packets.
const MAX_IDLE: Duration = Duration::from_secs(120);

pub struct Connector(PostgresConfig);

pub struct Client {
    client: tokio_postgres::Client,
    /// Does the reading and writing.
    task: AbortHandle,
}

struct Borrowed {
    /// `None` only while it is dropped.
    client: Option<Object<Connector>>,
    /// Whether a statement is unanswered or has failed.
    is_unsettled: bool,
    is_in_transaction: bool,
}

pub fn open(config: &PostgresConfig) -> Result<managed::Pool<Connector>, StoreError> {
    let builder = managed::Pool::builder(Connector(config.clone()));
    let pool = builder.max_size(MAX_CONNECTIONS).queue_mode(QueueMode::Lifo).build();
    pool.map_err(|error| StoreError::Refused(error.to_string()))
}

impl managed::Manager for Connector {
    type Type = Client;
    type Error = StoreError;

    async fn create(&self) -> Result<Client, StoreError> {
        let tls = postgres_tls::connector(&self.0.tls).map_err(StoreError::Refused)?;
        let (client, connection) = self.0.server.connect(tls).await?;
        Ok(Client { client, task: tokio::spawn(connection).abort_handle() })
    }

    async fn recycle(&self, idle: &mut Client, metrics: &Metrics) -> RecycleResult<StoreError> {
        if idle.client.is_closed() || metrics.last_used() > MAX_IDLE {
            return Err(RecycleError::message("it is closed or stale"));
        }
        Ok(())
    }
}

#[async_trait]
impl Pool for managed::Pool<Connector> {
    async fn connection(&self) -> Result<Box<dyn Connection>, StoreError> {
        Ok(Box::new(Borrowed::from_pool(self).await?))
    }

    async fn transaction(&self) -> Result<Box<dyn Connection>, StoreError> {
        let mut borrowed = Borrowed::from_pool(self).await?;
        borrowed.is_in_transaction = true;
        borrowed.script("BEGIN").await?;
        Ok(Box::new(borrowed))
    }
}

impl Borrowed {
    async fn from_pool(pool: &managed::Pool<Connector>) -> Result<Self, StoreError> {
        match pool.get().await {
            Ok(client) => {
                Ok(Self { client: Some(client), is_unsettled: false, is_in_transaction: false })
            }
            Err(PoolError::Backend(error)) => Err(error),
            Err(other) => Err(StoreError::Down(other.to_string())),
        }
    }

    /// The caller clears `is_unsettled` once it has its answer.
    fn start(&mut self) -> &tokio_postgres::Client {
        self.is_unsettled = true;
        &self.client.as_ref().expect("it is there until the drop").client
    }
}

#[async_trait]
impl Connection for Borrowed {
    async fn rows(&mut self, statement: Statement) -> Result<Vec<Row>, StoreError> {
        let sql = statement.sql.replace("{now}", NOW);
        let rows = self.start().query_typed(&sql, &typed(&statement.params)).await?;
        self.is_unsettled = false;
        rows.iter().map(read).collect()
    }

    async fn execute(&mut self, statement: Statement) -> Result<u64, StoreError> {
        let sql = statement.sql.replace("{now}", NOW);
        let changed = self.start().execute_typed(&sql, &typed(&statement.params)).await?;
        self.is_unsettled = false;
        Ok(changed)
    }

    async fn script(&mut self, sql: &'static str) -> Result<(), StoreError> {
        self.start().batch_execute(sql).await?;
        self.is_unsettled = false;
        Ok(())
    }

    async fn commit(mut self: Box<Self>) -> Result<(), StoreError> {
        self.script("COMMIT").await?;
        self.is_in_transaction = false;
        Ok(())
    }
}

/// A connection in an unknown state is closed, which also rolls its transaction back.
impl Drop for Borrowed {
    fn drop(&mut self) {
        if let Some(client) = self.client.take()
            && (self.is_unsettled || self.is_in_transaction)
        {
            Object::take(client).task.abort();
        }
    }
}

fn typed(params: &[Cell]) -> Vec<(&(dyn ToSql + Sync), Type)> {
    params.iter().map(with_type).collect()
}

fn with_type(param: &Cell) -> (&(dyn ToSql + Sync), Type) {
    match param {
        Cell::Text(text) => (text, Type::TEXT),
        Cell::Integer(number) => (number, Type::INT8),
    }
}

fn read(row: &tokio_postgres::Row) -> Result<Row, StoreError> {
    let cells = row.columns().iter().enumerate().map(|(index, column)| {
        let cell = match *column.type_() {
            Type::INT8 => Cell::Integer(row.try_get(index)?),
            _ => Cell::Text(row.try_get(index)?),
        };
        Ok((column.name().into(), cell))
    });
    cells.collect::<Result<_, _>>().map(Row)
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        // The details of a server's error can quote a row.
        Self::Down(
            error.as_db_error().map_or_else(|| causes(&error), |error| error.message().into()),
        )
    }
}
