//! Identities at OAuth providers that sign in as an account.

use serde::{Deserialize, Serialize};

use super::{Account, AccountBinding, Accounts, PEOPLE_VERSION};
use crate::people::person::Person;
use crate::store::{Statement, StoreError};

const NO_ISSUER: &str = "not in the config";

/// A query for links, each with its issuer if that is known.
macro_rules! links_where {
    ($condition:literal) => {
        concat!(
            "SELECT l.provider, l.subject, l.account, l.label, COALESCE(i.issuer, f.issuer) AS issuer \
            FROM doorward_links l \
            LEFT JOIN doorward_link_issuers i ON i.provider = l.provider AND i.subject = l.subject \
            LEFT JOIN doorward_first_issuers f ON f.provider = l.provider WHERE ",
            $condition
        )
    };
}

#[derive(Serialize, Deserialize)]
pub struct Link {
    #[serde(flatten)]
    pub identity: Person,
    /// What the person would recognise it by.
    pub label: String,
}

impl Link {
    /// The issuer of a link from an earlier release is unknown until a gateway has started. Only a
    /// command can meet such a link, and takes it to be at the issuer of its config.
    pub fn is_at(&self, issuer: &str) -> bool {
        self.identity.issuer.is_empty() || self.identity.issuer == issuer
    }

    /// Whether its provider was not in the config when issuers were first recorded.
    pub fn has_no_issuer(&self) -> bool {
        self.identity.issuer == NO_ISSUER
    }
}

impl Accounts {
    /// Notes each provider of a gateway's config with its issuer. The first issuers that the database
    /// learns of are those of the links from before links recorded theirs.
    pub fn note_issuers(&self, issuers: impl Iterator<Item = (String, String)>) {
        self.unsaved_issuers.lock().get_or_insert_default().extend(issuers);
    }

    pub async fn save_issuers(&self) -> Result<(), StoreError> {
        const SAVE: &str = "INSERT INTO doorward_first_issuers (provider, issuer) VALUES ($1, $2) ON CONFLICT DO NOTHING";
        // Nobody knows which issuer these links were made at, so they fit none.
        const SAVE_OTHERS: &str = "INSERT INTO doorward_first_issuers (provider, issuer) \
            SELECT DISTINCT provider, CAST($1 AS TEXT) FROM doorward_links WHERE true ON CONFLICT DO NOTHING";
        let Some(unsaved) = self.unsaved_issuers.lock().clone() else { return Ok(()) };
        for (provider, issuer) in &unsaved {
            self.changes(Statement::new(SAVE).text(&**provider).text(&**issuer)).await?;
        }
        self.changes(Statement::new(SAVE_OTHERS).text(NO_ISSUER)).await?;
        self.unsaved_issuers.lock().take_if(|now| *now == unsaved);
        Ok(())
    }

    /// The same subject at another issuer is someone else, and finds no account.
    pub async fn by_link(&self, identity: &Person) -> Result<Option<Account>, StoreError> {
        let found = self.find_links("", identity).await?;
        match found.iter().find(|(_, link)| link.is_at(&identity.issuer)) {
            Some((account, _)) => self.by_id(account).await,
            None => Ok(None),
        }
    }

    /// With those at an issuer that their provider no longer has.
    pub async fn links(&self, account: &str) -> Result<Vec<Link>, StoreError> {
        let found = self.find_links(account, &Person::default()).await?;
        Ok(found.into_iter().map(|(_, link)| link).collect())
    }

    /// The links whose identity has not signed in since an earlier release linked it.
    pub async fn links_without_profile(&self) -> Result<Vec<Link>, StoreError> {
        const FIND: &str = links_where!(
            "NOT EXISTS (SELECT 1 FROM doorward_people p WHERE p.provider = l.provider AND p.subject = l.subject \
            AND p.issuer = COALESCE(i.issuer, f.issuer, p.issuer))"
        );
        let found = self.read_links(Statement::new(FIND)).await?;
        Ok(found.into_iter().map(|(_, link)| link).collect())
    }

    /// Says whether the link was made. It is not if the identity is linked already, the account has
    /// one at that provider, or `account` is no longer current, as after a reset. A link at an
    /// earlier issuer of the provider does not stand in the way, and is deleted.
    pub async fn link(&self, account: &AccountBinding, link: &Link) -> Result<bool, StoreError> {
        const DELETE: &str =
            "DELETE FROM doorward_links WHERE provider = $1 AND subject = $2 AND account = $3";
        const INSERT: &str = "INSERT INTO doorward_links (provider, subject, account, label) \
            SELECT $1, $2, id, $3 FROM doorward_accounts WHERE id = $4 AND epoch = $5 ON CONFLICT DO NOTHING";
        const INSERT_ISSUER: &str =
            "INSERT INTO doorward_link_issuers (provider, subject, issuer) VALUES ($1, $2, $3)";
        let new = &link.identity;
        let about = |sql, person: &Person| {
            Statement::new(sql).text(&*person.provider).text(&*person.subject)
        };
        let mut outdated = self.find_links(&account.id, new).await?;
        outdated.retain(|(_, old)| {
            old.identity.provider == new.provider && old.identity.issuer != new.issuer
        });
        let steps = async {
            let mut transaction = self.database.begin().await?;
            for (owner, old) in &outdated {
                transaction.execute(about(DELETE, &old.identity).text(&**owner)).await?;
            }
            let insert =
                about(INSERT, new).text(&*link.label).text(&*account.id).integer(account.epoch);
            if transaction.execute(insert).await? == 0 {
                return Ok(false);
            }
            transaction.execute(about(INSERT_ISSUER, new).text(&*new.issuer)).await?;
            transaction.commit().await?;
            Ok(true)
        };
        self.database.call(steps).await
    }

    /// Each with the id of its account.
    async fn find_links(
        &self,
        account: &str,
        identity: &Person,
    ) -> Result<Vec<(String, Link)>, StoreError> {
        const FIND: &str = links_where!("l.account = $1 OR l.provider = $2 AND l.subject = $3");
        let query =
            Statement::new(FIND).text(account).text(&*identity.provider).text(&*identity.subject);
        self.read_links(query).await
    }

    async fn read_links(&self, query: Statement) -> Result<Vec<(String, Link)>, StoreError> {
        self.save_issuers().await?;
        let mut found = Vec::new();
        for row in self.rows(query.since_version(PEOPLE_VERSION)).await? {
            let identity = Person {
                provider: row.text("provider")?,
                issuer: row.optional_text("issuer")?.unwrap_or_default(),
                subject: row.text("subject")?,
            };
            found.push((row.text("account")?, Link { identity, label: row.text("label")? }));
        }
        Ok(found)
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
        let accounts = Accounts::new(
            DatabaseConfig::Sqlite(folder.path().join("a.db")),
            crate::store::Access::ReadWrite,
            clock,
        );
        accounts.add(std::slice::from_ref(&account)).await.unwrap().unwrap();
        let link = |provider: &str| Link {
            identity: Person {
                provider: provider.into(),
                issuer: "i".into(),
                subject: "ana".into(),
            },
            label: "Ana".into(),
        };
        let count = async || accounts.links(&account.id).await.unwrap().len();
        let raise = |account: &mut Account| account.epoch += 1;

        let stale = account.binding();
        assert!(accounts.link(&stale, &link("corp")).await.unwrap());
        let current = accounts.update_if_current(&stale, raise).await.unwrap().unwrap();
        assert!(!accounts.link(&stale, &link("other")).await.unwrap());
        for unlink in [Unlink::All, Unlink::Provider("corp")] {
            assert!(accounts.update_and_unlink(&account, unlink, raise).await.unwrap().is_none());
        }
        assert_eq!(count().await, 1);
        assert!(accounts.update_and_unlink(&current, Unlink::All, raise).await.unwrap().is_some());
        assert_eq!(count().await, 0);
    }
}
