//! The store in SQLite or PostgreSQL. Every operation is one statement.

use std::time::Duration;

use async_trait::async_trait;

use super::database::{Access, Database, Schema, Statement};
use super::{Expiring, Store, StoreError};
use crate::config::DatabaseConfig;

static SCHEMA: Schema = Schema {
    name: "sessions",
    readable_since: 1,
    steps: &[include_str!("migrations/sessions-1.sql")],
};

pub struct Sql(Database);

impl Sql {
    pub fn new(config: DatabaseConfig, access: Access) -> Self {
        Self(Database::new(config, &SCHEMA, access))
    }

    /// Runs a statement with `texts` and then `ttl` as its parameters, and counts the rows changed.
    async fn run(
        &self,
        sql: &'static str,
        texts: &[&str],
        ttl: Option<Duration>,
    ) -> Result<u64, StoreError> {
        let statement =
            texts.iter().fold(Statement::new(sql), |statement, text| statement.text(*text));
        let statement = ttl
            .into_iter()
            .fold(statement, |statement, ttl| statement.integer(ttl.as_millis() as i64));
        self.0.execute(statement).await
    }

    /// Runs a query with `name` as its parameter, and returns one column of its rows.
    async fn texts(
        &self,
        sql: &'static str,
        name: &str,
        column: &str,
    ) -> Result<Vec<String>, StoreError> {
        self.0
            .rows(Statement::new(sql).text(name))
            .await?
            .iter()
            .map(|row| row.text(column))
            .collect()
    }
}

#[async_trait]
impl Store for Sql {
    async fn get(&self, key: &str) -> Result<Option<String>, StoreError> {
        Ok(self
            .texts(
                "SELECT value FROM doorward_values WHERE name = $1 AND expires > {now}",
                key,
                "value",
            )
            .await?
            .pop())
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        const INSERT: &str = "INSERT INTO doorward_values (name, value, expires) VALUES ($1, $2, {now} + $3) ON CONFLICT (name) \
            DO UPDATE SET value = excluded.value, expires = excluded.expires WHERE doorward_values.expires <= {now}";
        const UPDATE: &str = "UPDATE doorward_values SET value = $3, expires = {now} + $4 WHERE name = $1 AND value = $2 AND expires > {now}";
        const DELETE: &str =
            "DELETE FROM doorward_values WHERE name = $1 AND value = $2 AND expires > {now}";
        let changed = match (expected, new) {
            (None, None) => return Ok(self.get(key).await?.is_none()),
            (None, Some((value, ttl))) => self.run(INSERT, &[key, value], Some(ttl)).await?,
            (Some(old), Some((value, ttl))) => {
                self.run(UPDATE, &[key, old, value], Some(ttl)).await?
            }
            (Some(old), None) => self.run(DELETE, &[key, old], None).await?,
        };
        Ok(changed == 1)
    }

    async fn add_member(&self, set: &str, (member, ttl): Expiring<'_>) -> Result<(), StoreError> {
        const ADD: &str = "INSERT INTO doorward_members (name, member, expires) VALUES ($1, $2, {now} + $3) \
            ON CONFLICT (name, member) DO UPDATE SET expires = excluded.expires";
        self.run(ADD, &[set, member], Some(ttl)).await.map(drop)
    }

    async fn remove_member(&self, set: &str, member: &str) -> Result<(), StoreError> {
        self.run(
            "DELETE FROM doorward_members WHERE name = $1 AND member = $2",
            &[set, member],
            None,
        )
        .await
        .map(drop)
    }

    async fn members(&self, set: &str) -> Result<Vec<String>, StoreError> {
        self.texts("SELECT member FROM doorward_members WHERE name = $1 AND expires > {now} ORDER BY expires", set, "member").await
    }

    async fn probe(&self) -> Result<(), StoreError> {
        self.0.ping().await
    }

    /// In batches, so that a backlog does not hold the write lock for long.
    async fn sweep(&self) -> Result<(), StoreError> {
        const VALUES: &str = "DELETE FROM doorward_values WHERE expires <= {now} AND name IN \
            (SELECT name FROM doorward_values WHERE expires <= {now} LIMIT 5000)";
        const MEMBERS: &str = "DELETE FROM doorward_members WHERE expires <= {now} AND (name, member) IN \
            (SELECT name, member FROM doorward_members WHERE expires <= {now} LIMIT 5000)";
        while self.run(VALUES, &[], None).await? + self.run(MEMBERS, &[], None).await? >= 5000 {}
        Ok(())
    }
}
