//! `accounts`: where people are kept, and who may make a local account.

use schemars::JsonSchema;
use serde::Deserialize;

use super::addresses::Addresses;
use super::checker::Checker;
use super::store::DatabaseConfig;
use super::values::SecretSource;
use super::yaml::{At, List};

pub struct AccountsConfig {
    pub database: DatabaseConfig,
    /// Absent while it is closed.
    pub registration: Option<Addresses>,
    /// The first seals. Empty if TOTP keys are stored as they are.
    pub secrets: Vec<crate::secret::Secret>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AccountsFile {
    /// `sqlite:PATH` or `postgres://…`.
    database: SecretSource,
    /// Seal the stored TOTP keys. The first secret encrypts, and any of them decrypts. Default: the keys are not sealed.
    secrets: Option<List<SecretSource>>,
    /// Who may create an account: `closed`, the default, `open`, or a list of domains.
    registration: Option<At<List<At<String>>>>,
}

impl AccountsFile {
    pub fn check(
        self,
        has_mail: bool,
        has_passwords: bool,
        checker: &mut Checker,
    ) -> Option<AccountsConfig> {
        let registration = self.registration.and_then(|At { place, value: List(items) }| {
            if matches!(&items[..], [only] if **only == "closed") {
                return None;
            }
            if !has_passwords {
                checker.error(
                    place,
                    "no provider signs these accounts in; add one with `type: password`",
                );
            }
            if !has_mail {
                checker.error(place, "registration sends a code to each address; add `mail`");
            }
            Some(Addresses::check(items, Some("open"), checker))
        });
        let secrets = checker
            .long_secrets(self.secrets.map_or(Vec::new(), |list| list.0), "an accounts secret");
        let place = self.database.place;
        let text = checker.secret(self.database)?;
        let database = DatabaseConfig::parse(text.expose().trim(), place, checker)
            .unwrap_or(Err("expected sqlite:PATH or postgres://…".into()));
        Some(AccountsConfig { database: checker.take(place, database)?, registration, secrets })
    }
}
