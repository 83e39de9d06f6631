//! `accounts.secrets`, which seal TOTP keys so that a copy of the database makes no codes.
//!
//! A sealed key stands in the place of the plain one. It has dots, which base32 never has.

use super::rows::select_accounts;
use super::{Account, Accounts, Totp};
use crate::clock::Time;
use crate::seal::Sealer;
use crate::secret::Secret;
use crate::store::StoreError;

/// Without secrets, keys stay as they are.
pub struct TotpKeys(Option<Sealer>);

#[derive(Default)]
pub struct Resealed {
    pub changed: usize,
    /// Those that none of the secrets opens.
    pub unreadable: usize,
}

impl TotpKeys {
    pub fn new(secrets: &[Secret]) -> Self {
        Self((!secrets.is_empty()).then(|| Sealer::new(secrets, "totp key")))
    }

    /// The plain key. `None` if it was sealed with another secret, or for another account.
    pub fn open(&self, totp: &Totp, account: &str) -> Option<Secret> {
        match totp.secret.expose() {
            sealed if sealed.contains('.') => {
                Some(self.0.as_ref()?.open(account, sealed, Time(0))?.value)
            }
            _ => Some(totp.secret.clone()),
        }
    }

    pub fn seal(&self, plain: &Secret, account: &str) -> Secret {
        self.0.as_ref().map_or_else(
            || plain.clone(),
            |sealer| Secret::new(sealer.seal(account, plain, Time(u64::MAX))),
        )
    }

    /// Whether it is in the form that [`Self::seal`] would give it.
    fn is_current(&self, totp: &Totp) -> bool {
        match self.0.as_ref().and_then(|sealer| sealer.key_ids().next()) {
            Some(first) => totp.secret.expose().starts_with(first),
            None => !totp.secret.expose().contains('.'),
        }
    }
}

impl Accounts {
    /// Seals every TOTP key with the first secret.
    pub async fn reseal(&self, keys: &TotpKeys) -> Result<Resealed, StoreError> {
        let reseal = |account: &mut Account| {
            let totp = account.totp.as_mut()?;
            totp.secret = keys.seal(&keys.open(totp, &account.id)?, &account.id);
            Some(())
        };
        let mut count = Resealed::default();
        let mut after = String::new();
        loop {
            let next = select_accounts!("WHERE totp IS NOT NULL AND id > $1 ORDER BY id LIMIT 500");
            let mut accounts = self.many(next.text(&*after)).await?;
            accounts.extend(self.directory_accounts_with_totp(&after).await?);
            // Beyond the first 500 of both tables together, one of them may have ids that were not read.
            accounts.sort_by(|a, b| a.id.cmp(&b.id));
            accounts.truncate(500);
            let Some(last) = accounts.last() else { return Ok(count) };
            after = last.id.clone();
            for account in &accounts {
                if account.totp.as_ref().is_none_or(|totp| keys.is_current(totp)) {
                    continue;
                }
                match self.update(&account.id, reseal).await? {
                    Some(_) => count.changed += 1,
                    None => count.unreadable += 1,
                }
            }
        }
    }
}
