//! The second factors of a directory's users.
//!
//! They belong to the entry's id alone. So they stay when the provider's `id` or `base_dn` changes,
//! which would otherwise let the password alone in.

use sha2::{Digest, Sha256};

use super::rows::read_factors;
use super::{Account, Accounts, PEOPLE_VERSION};
use crate::secret::hex;
use crate::store::{Row, Statement, StoreError};

const BY_ID: &str = "SELECT id, subject, login, epoch, totp, passkeys, revision \
    FROM doorward_directory_accounts WHERE id = $1";

impl Account {
    /// The account of a directory's user who has never had a second factor.
    pub fn of_directory_user(subject: &str) -> Self {
        Self {
            // It has the form of a local account's id, as it is the user handle of their passkeys.
            id: hex(&Sha256::digest(format!("directory {subject}"))[..16]),
            directory_subject: Some(subject.into()),
            ..Self::default()
        }
    }
}

impl Accounts {
    /// Someone who has no row yet has an empty account.
    pub async fn of_directory_user(&self, subject: &str) -> Result<Account, StoreError> {
        let empty = Account::of_directory_user(subject);
        Ok(self.directory_account(&empty.id).await?.unwrap_or(empty))
    }

    async fn directory_account(&self, id: &str) -> Result<Option<Account>, StoreError> {
        self.directory_row(id).await?.as_ref().map(read).transpose()
    }

    /// A local account, or that of a directory's user.
    pub async fn any_by_id(&self, id: &str) -> Result<Option<Account>, StoreError> {
        match self.by_id(id).await? {
            None => self.directory_account(id).await,
            local => Ok(local),
        }
    }

    /// Gives a directory's user a row if they have none, and notes the name that finds their entry.
    pub async fn keep_directory_account(&self, account: &Account) -> Result<(), StoreError> {
        const KEEP: &str = "INSERT INTO doorward_directory_accounts (id, subject, login, epoch, revision) \
            VALUES ($1, $2, $3, 0, 0) ON CONFLICT (id) DO UPDATE SET login = excluded.login";
        let keep = Statement::new(KEEP)
            .text(&*account.id)
            .text(account.directory_subject.as_deref())
            .text(account.username.as_deref());
        self.changes(keep).await.map(drop)
    }

    /// The next accounts with an authenticator app, in the order of their ids.
    pub(super) async fn directory_accounts_with_totp(
        &self,
        after: &str,
    ) -> Result<Vec<Account>, StoreError> {
        const NEXT: &str = "SELECT id, subject, login, epoch, totp, passkeys FROM doorward_directory_accounts \
            WHERE totp IS NOT NULL AND id > $1 ORDER BY id LIMIT 500";
        self.rows(Statement::new(NEXT).text(after)).await?.iter().map(read).collect()
    }

    pub(super) async fn write_directory_account(
        &self,
        id: &str,
        change: impl Fn(&mut Account) -> Option<()>,
    ) -> Result<Option<Account>, StoreError> {
        const UPDATE: &str = "UPDATE doorward_directory_accounts SET epoch = $2, totp = $3, passkeys = $4, \
            revision = revision + 1 WHERE id = $1 AND revision = $5";
        while let Some(row) = self.directory_row(id).await? {
            let mut account = read(&row)?;
            if change(&mut account).is_none() {
                break;
            }
            let totp = account.totp.as_ref().map(|totp| serde_json::json!(totp).to_string());
            let update = Statement::new(UPDATE)
                .text(id)
                .integer(account.epoch)
                .text(totp.as_deref())
                .text(&*serde_json::json!(account.passkeys).to_string())
                .integer(row.integer("revision")?);
            if self.changes(update).await? {
                self.forget(&account);
                return Ok(Some(account));
            }
        }
        Ok(None)
    }

    async fn directory_row(&self, id: &str) -> Result<Option<Row>, StoreError> {
        Ok(self.rows(Statement::new(BY_ID).since_version(PEOPLE_VERSION).text(id)).await?.pop())
    }
}

fn read(row: &Row) -> Result<Account, StoreError> {
    Ok(Account {
        directory_subject: Some(row.text("subject")?),
        username: Some(row.text("login")?),
        ..read_factors(row)?
    })
}
