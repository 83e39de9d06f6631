//! Identities at OAuth providers that sign in as an account.

use serde::{Deserialize, Serialize};

use super::{Account, AccountBinding, Accounts};
use crate::store::{Statement, StoreError};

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
        self.one(Statement::new(FIND).text(provider).text(subject)).await
    }

    pub async fn links(&self, account: &str) -> Result<Vec<Link>, StoreError> {
        let rows = self
            .rows(Statement::new("SELECT * FROM doorward_links WHERE account = $1").text(account))
            .await?;
        rows.iter()
            .map(|row| {
                Ok(Link {
                    provider: row.text("provider")?,
                    subject: row.text("subject")?,
                    label: row.text("label")?,
                })
            })
            .collect()
    }

    /// Says whether the link was made. It is not if the identity is linked already, the account has
    /// one at that provider, or `account` is no longer current, as after a reset.
    pub async fn link(&self, account: &AccountBinding, link: &Link) -> Result<bool, StoreError> {
        const INSERT: &str = "INSERT INTO doorward_links SELECT $1, $2, id, $3 FROM doorward_accounts \
            WHERE id = $4 AND epoch = $5 ON CONFLICT DO NOTHING";
        let insert = Statement::new(INSERT)
            .text(link.provider.as_str())
            .text(link.subject.as_str())
            .text(link.label.as_str());
        self.changes(insert.text(account.id.as_str()).integer(account.epoch)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Clock;
    use crate::config::DatabaseConfig;
    use crate::people::accounts::Unlink;

    #[tokio::test]
    async fn a_binding_from_before_the_last_change_neither_unlinks_nor_links() {
        let (folder, clock) = (tempfile::tempdir().unwrap(), Clock::default());
        let account = Account::new(clock.now());
        let accounts = Accounts::new(DatabaseConfig::Sqlite(folder.path().join("a.db")), clock);
        accounts.add(std::slice::from_ref(&account)).await.unwrap().unwrap();
        let link = |provider: &str| Link {
            provider: provider.into(),
            subject: "ana".into(),
            label: "Ana".into(),
        };
        let count = async || accounts.links(&account.id).await.unwrap().len();
        let raise = |account: &mut Account| account.epoch += 1;

        let stale = account.binding();
        assert!(accounts.link(&stale, &link("corp")).await.unwrap());
        let current = accounts.update_if_current(&stale, raise).await.unwrap().unwrap().binding();
        assert!(!accounts.link(&stale, &link("other")).await.unwrap());
        for unlink in [Unlink::All, Unlink::Provider("corp")] {
            assert!(accounts.update_and_unlink(&stale, unlink, raise).await.unwrap().is_none());
        }
        assert_eq!(count().await, 1);
        assert!(accounts.update_and_unlink(&current, Unlink::All, raise).await.unwrap().is_some());
        assert_eq!(count().await, 0);
    }
}
