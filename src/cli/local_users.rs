//! What `check` and `explain` read from the accounts database. They create and migrate nothing.

use std::sync::Arc;
use std::time::Duration;

use super::block_on;
use crate::administration::{Actor, Administration, ChangeError};
use crate::config::{Config, DatabaseConfig};
use crate::services::Services;
use crate::store::Access;

const DEADLINE: Duration = Duration::from_secs(3);

/// Whether the password provider has no users, and no way to get any but `doorward users`.
/// A database on another machine is asked only if `online`.
pub fn are_missing(config: &Arc<Config>, online: bool) -> bool {
    let Some(accounts) = &config.accounts else { return false };
    let is_near = matches!(accounts.database, DatabaseConfig::Sqlite(_));
    accounts.registration.is_none()
        && (is_near || online)
        && read(config, async |administration| Ok(administration.accounts()?.has_any().await?))
            == Ok(false)
}

pub fn read<T>(
    config: &Arc<Config>,
    query: impl AsyncFnOnce(&Administration<'_>) -> Result<T, ChangeError>,
) -> Result<T, String> {
    let answer = block_on(async {
        let services = Services::standalone(config.clone(), Access::ReadOnly);
        Ok(tokio::time::timeout(DEADLINE, query(&services.administration(Actor::CommandLine)))
            .await)
    });
    answer
        .map_err(|failed| failed.0)?
        .map_err(|_| "it did not answer in time")?
        .map_err(|error| error.to_string())
}
