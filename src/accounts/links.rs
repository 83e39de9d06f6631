//! Identities at OAuth providers that sign in as an account.

use serde::{Deserialize, Serialize};
use sqlx::Row;

use super::{Account, Accounts};
use crate::store::StoreError;

#[derive(Serialize, Deserialize)]
pub struct Link {
    pub provider: String,
    pub subject: String,
    /// What the person would recognise it by.
    pub label: String,
}

impl Accounts {
    pub async fn by_link(
        &self,
        provider: &str,
        subject: &str,
    ) -> Result<Option<Account>, StoreError> {
        const FIND: &str = "SELECT a.* FROM doorward_accounts a JOIN doorward_links l ON l.account = a.id WHERE l.provider = $1 AND l.subject = $2";
        self.one(sqlx::query(FIND).bind(provider).bind(subject)).await
    }

    pub async fn links(&self, account: &str) -> Result<Vec<Link>, StoreError> {
        let rows = self
            .rows(sqlx::query("SELECT * FROM doorward_links WHERE account = $1").bind(account))
            .await?;
        rows.iter()
            .map(|row| {
                Ok(Link {
                    provider: row.try_get("provider")?,
                    subject: row.try_get("subject")?,
                    label: row.try_get("label")?,
                })
            })
            .collect()
    }

    /// Does nothing if the identity is linked already, or the account has one at that provider.
    pub async fn link(&self, account: &str, link: &Link) -> Result<bool, StoreError> {
        let insert = sqlx::query(
            "INSERT INTO doorward_links VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
        );
        self.changes(
            insert.bind(&link.provider).bind(&link.subject).bind(account).bind(&link.label),
        )
        .await
    }

    /// For a reset: whoever had the old password may have linked an identity of their own.
    pub async fn unlink_all(&self, account: &str) -> Result<(), StoreError> {
        self.changes(sqlx::query("DELETE FROM doorward_links WHERE account = $1").bind(account))
            .await
            .map(drop)
    }

    pub async fn unlink(&self, account: &str, provider: &str) -> Result<bool, StoreError> {
        self.changes(
            sqlx::query("DELETE FROM doorward_links WHERE account = $1 AND provider = $2")
                .bind(account)
                .bind(provider),
        )
        .await
    }
}
