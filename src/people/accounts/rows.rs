//! Reading and writing accounts in SQL.

use serde::de::DeserializeOwned;

use super::{Account, AccountBinding, Accounts};
use crate::clock::Time;
use crate::email::Email;
use crate::secret::Secret;
use crate::store::{Row, Statement, StoreError};

/// A query for whole accounts, with the rest of its SQL.
macro_rules! select_accounts {
    ($rest:literal) => {
        crate::store::Statement::new(concat!(
            "SELECT id, email, username, name, password_hash, member_of, disabled, epoch, totp, ",
            "created, revision, passkeys, setup_link, last_sign_in FROM doorward_accounts ",
            $rest
        ))
    };
}
pub(super) use select_accounts;

impl Accounts {
    pub async fn by_id(&self, id: &str) -> Result<Option<Account>, StoreError> {
        self.one(select_accounts!("WHERE id = $1").text(id)).await
    }

    /// `login` is as [`super::login_name`] returns it.
    pub async fn by_login(&self, login: &str) -> Result<Option<Account>, StoreError> {
        self.one(select_accounts!("WHERE email = $1 OR username = $1").text(login)).await
    }

    /// The account with this address, else with this address less its `+tag`.
    pub async fn by_mailbox(&self, email: &Email) -> Result<Option<Account>, StoreError> {
        let query = select_accounts!("WHERE email = $1 OR email = $2 ORDER BY length(email) DESC");
        self.one(query.text(&*email.key()).text(&*email.without_tag().key())).await
    }

    /// The accounts whose mail reaches `mailbox`: with that address, or with a `+tag` added to it.
    pub async fn reaching(&self, mailbox: &Email) -> Result<Vec<Account>, StoreError> {
        let tagged = escape_like(&mailbox.key()).replacen('@', "+%@", 1);
        let query = select_accounts!("WHERE email = $1 OR email LIKE $2 ESCAPE '!'");
        let mut found = self.many(query.text(&*mailbox.key()).text(&*tagged)).await?;
        found.retain(|account| account.email.as_ref().is_some_and(|own| own.reaches(mailbox)));
        Ok(found)
    }

    pub async fn all(&self) -> Result<Vec<Account>, StoreError> {
        let query = select_accounts!("ORDER BY COALESCE(email, username)");
        self.database.rows(query).await?.iter().map(read).collect()
    }

    /// The first `count` whose login comes after `after`, and whose address, user name or name holds `text`.
    pub async fn search(
        &self,
        text: &str,
        after: &str,
        count: u16,
    ) -> Result<Vec<Account>, StoreError> {
        let query = select_accounts!(
            "WHERE COALESCE(email, username) > $1 \
            AND (email LIKE $2 ESCAPE '!' OR username LIKE $2 ESCAPE '!' OR lower(name) LIKE $2 ESCAPE '!') \
            ORDER BY COALESCE(email, username) LIMIT $3"
        );
        let [text, after] = [text, after].map(|text| text.replace(char::is_control, ""));
        let pattern = format!("%{}%", escape_like(&text.to_lowercase()));
        self.many(query.text(after.as_str()).text(pattern.as_str()).integer(count.into())).await
    }

    pub async fn note_sign_in(&self, id: &str) -> Result<(), StoreError> {
        let update = Statement::new("UPDATE doorward_accounts SET last_sign_in = $2 WHERE id = $1");
        self.changes(update.text(id).integer(self.clock.now().0 as i64)).await.map(drop)
    }

    pub async fn has_any(&self) -> Result<bool, StoreError> {
        Ok(self.one(select_accounts!("LIMIT 1")).await?.is_some())
    }

    /// Adds all or none. The inner error is the index of the first whose address or name is taken.
    pub async fn add(&self, accounts: &[Account]) -> Result<Result<(), usize>, StoreError> {
        const INSERT: &str = "INSERT INTO doorward_accounts (id, email, username, name, password_hash, member_of, \
            disabled, epoch, totp, created, revision, passkeys, setup_link, last_sign_in) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 0, $11, $12, 0) ON CONFLICT DO NOTHING";
        let mut transaction = self.database.call(self.database.begin()).await?;
        for (index, account) in accounts.iter().enumerate() {
            if self.database.call(transaction.execute(with_columns(INSERT, account))).await? == 0 {
                return Ok(Err(index));
            }
        }
        self.database.call(transaction.commit()).await?;
        accounts.iter().for_each(|account| self.forget(account));
        Ok(Ok(()))
    }

    /// Applies `change` to the account as it is at that instant, unless `change` returns `None`.
    /// The write is a compare-and-swap, which makes a code work once, however many replicas are given it.
    pub async fn update(
        &self,
        id: &str,
        change: impl Fn(&mut Account) -> Option<()>,
    ) -> Result<Option<Account>, StoreError> {
        self.write(id, None, change).await
    }

    async fn write(
        &self,
        id: &str,
        unlink: Option<Unlink<'_>>,
        change: impl Fn(&mut Account) -> Option<()>,
    ) -> Result<Option<Account>, StoreError> {
        const UPDATE: &str = "UPDATE doorward_accounts SET email = $2, username = $3, name = $4, password_hash = $5, member_of = $6, \
            disabled = $7, epoch = $8, totp = $9, created = $10, passkeys = $11, setup_link = $12, \
            revision = revision + 1 WHERE id = $1 AND revision = $13";
        loop {
            let Some(row) = self.rows(select_accounts!("WHERE id = $1").text(id)).await?.pop()
            else {
                return self.write_directory_account(id, change).await;
            };
            let mut account = read(&row)?;
            if change(&mut account).is_none() {
                return Ok(None);
            }
            let update = with_columns(UPDATE, &account).integer(row.integer("revision")?);
            let written = match unlink {
                Some(unlink) => self.changes_and_then(update, unlink.statement(id)).await?,
                None => self.changes(update).await?,
            };
            if written {
                self.forget(&account);
                return Ok(Some(account));
            }
        }
    }

    /// Applies `change`, unless the account is gone or `binding` is no longer current.
    pub async fn update_if_current(
        &self,
        binding: &AccountBinding,
        change: impl Fn(&mut Account),
    ) -> Result<Option<Account>, StoreError> {
        self.update(&binding.id, |account| binding.is_current(account).then(|| change(account)))
            .await
    }

    /// Applies `change` and removes links, both or neither. It is neither if the account is gone, or
    /// if it has ended its sessions or been given a new setup link since it was read as `before`.
    pub async fn update_and_unlink(
        &self,
        before: &Account,
        unlink: Unlink<'_>,
        change: impl Fn(&mut Account),
    ) -> Result<Option<Account>, StoreError> {
        let if_unchanged = |account: &mut Account| {
            let is_unchanged = before.binding().is_current(account)
                && before.setup_link_stamp() == account.setup_link_stamp();
            is_unchanged.then(|| change(account))
        };
        self.write(&before.id, Some(unlink), if_unchanged).await
    }

    /// The operator's reset, which works on a disabled account too.
    pub async fn reset_password(
        &self,
        id: &str,
        hash: &Secret,
    ) -> Result<Option<Account>, StoreError> {
        let set = |account: &mut Account| {
            account.set_password(hash.clone());
            Some(())
        };
        self.write(id, Some(Unlink::All), set).await
    }

    pub async fn remove(&self, account: &Account) -> Result<(), StoreError> {
        let delete = Statement::new("DELETE FROM doorward_accounts WHERE id = $1");
        self.changes(delete.text(&*account.id)).await?;
        self.forget(account);
        Ok(())
    }

    pub(super) async fn one(&self, query: Statement) -> Result<Option<Account>, StoreError> {
        self.rows(query).await?.first().map(read).transpose()
    }

    pub(super) async fn many(&self, query: Statement) -> Result<Vec<Account>, StoreError> {
        self.rows(query).await?.iter().map(read).collect()
    }

    /// Like [`Self::changes`]. If `first` changes a row, `second` runs in the same transaction.
    async fn changes_and_then(
        &self,
        first: Statement,
        second: Statement,
    ) -> Result<bool, StoreError> {
        let both = async {
            let mut transaction = self.database.begin().await?;
            let changed = transaction.execute(first).await? > 0;
            if changed {
                transaction.execute(second).await?;
            }
            transaction.commit().await?;
            Ok(changed)
        };
        self.database.call(both).await
    }
}

#[derive(Clone, Copy)]
pub enum Unlink<'a> {
    /// For a reset: whoever had the old password may have linked an identity of their own.
    All,
    Provider(&'a str),
}

impl<'a> Unlink<'a> {
    fn statement(self, account: &'a str) -> Statement {
        match self {
            Self::All => {
                Statement::new("DELETE FROM doorward_links WHERE account = $1").text(account)
            }
            Self::Provider(provider) => {
                Statement::new("DELETE FROM doorward_links WHERE account = $1 AND provider = $2")
                    .text(account)
                    .text(provider)
            }
        }
    }
}

/// For `LIKE … ESCAPE '!'`.
pub fn escape_like(text: &str) -> String {
    text.replace('!', "!!").replace('%', "!%").replace('_', "!_")
}

fn with_columns(sql: &'static str, account: &Account) -> Statement {
    Statement::new(sql)
        .text(account.id.as_str())
        .text(account.email.as_ref().map(Email::key).as_deref())
        .text(account.username.as_deref())
        .text(account.name.as_deref())
        .text(account.password_hash.as_ref().map(Secret::expose))
        .text(serde_json::json!(account.groups).to_string().as_str())
        .integer(i64::from(account.disabled))
        .integer(account.epoch)
        .text(account.totp.as_ref().map(|totp| serde_json::json!(totp).to_string()).as_deref())
        .integer(account.created.0 as i64)
        .text(serde_json::json!(account.passkeys).to_string().as_str())
        .text(serde_json::json!(account.setup_link).to_string().as_str())
}

fn read(row: &Row) -> Result<Account, StoreError> {
    let factors = read_factors(row)?;
    let email = row
        .optional_text("email")?
        .map(|text| Email::parse(&text).ok_or_else(|| damaged(&factors.id, "email")));
    Ok(Account {
        email: email.transpose()?,
        username: row.optional_text("username")?,
        name: row.optional_text("name")?,
        password_hash: row.optional_text("password_hash")?.map(Secret::new),
        groups: json_in(row, "member_of", "")?,
        disabled: row.integer("disabled")? != 0,
        setup_link: json_in(row, "setup_link", "null")?,
        created: Time(row.integer("created")? as u64),
        last_sign_in: Some(Time(row.integer("last_sign_in")? as u64)).filter(|at| at.0 > 0),
        ..factors
    })
}

/// The columns that a directory's user has too.
pub(super) fn read_factors(row: &Row) -> Result<Account, StoreError> {
    Ok(Account {
        id: row.text("id")?,
        epoch: row.integer("epoch")?,
        totp: json_in(row, "totp", "null")?,
        passkeys: json_in(row, "passkeys", "[]")?,
        ..Account::default()
    })
}

/// A value that cannot be read is an error, as a second factor must not count as none.
fn json_in<T: DeserializeOwned>(row: &Row, column: &str, if_null: &str) -> Result<T, StoreError> {
    let id = row.text("id")?;
    serde_json::from_str(row.optional_text(column)?.as_deref().unwrap_or(if_null))
        .map_err(|_| damaged(&id, column))
}

fn damaged(id: &str, column: &str) -> StoreError {
    StoreError::Refused(format!("the row of account {id} is damaged, in its column {column}"))
}
