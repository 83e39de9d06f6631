//! What `check` and `explain` read from the account database. They make no new database
//! file, and do not migrate the tables of an earlier release.

use std::time::Duration;

use super::block_on;
use crate::people::accounts::{Account, Accounts, login_name};

use crate::config::{Config, DatabaseConfig};
use crate::store::StoreError;

const DEADLINE: Duration = Duration::from_secs(3);

/// Whether the password provider has no users, and no way to get any but `doorward users`.
/// A database on another machine is asked only if `online`.
pub fn are_missing(config: &Config, online: bool) -> bool {
    let Some(accounts) = &config.accounts else { return false };
    let is_near = matches!(accounts.database, DatabaseConfig::Sqlite(_));
    config.password().is_some()
        && accounts.registration.is_none()
        && (is_near || online)
        && matches!(
            read(config, async |accounts| Ok(accounts.has_any().await?.then_some(()))),
            Ok(None)
        )
}

/// The account with this id, address or user name.
pub fn find(config: &Config, user: &str) -> Result<Option<Account>, String> {
    read(config, async |accounts| match accounts.by_id(user).await? {
        None => accounts.by_login(&login_name(user).unwrap_or_default()).await,
        found => Ok(found),
    })
}

fn read<T>(
    config: &Config,
    query: impl AsyncFnOnce(&Accounts) -> Result<Option<T>, StoreError>,
) -> Result<Option<T>, String> {
    let Some(settings) = &config.accounts else { return Ok(None) };
    if matches!(&settings.database, DatabaseConfig::Sqlite(path) if !path.exists()) {
        return Ok(None);
    }
    let answer = block_on(async {
        let accounts = Accounts::to_inspect(&settings.database);
        Ok(tokio::time::timeout(DEADLINE, query(&accounts)).await)
    });
    answer
        .map_err(|failed| failed.0)?
        .map_err(|_| "it did not answer in time")?
        .map_err(|error| error.to_string())
}
