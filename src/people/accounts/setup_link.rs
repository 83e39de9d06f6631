//! The link in an invitation or an operator's reset, with which a user chooses a way to sign in.

use std::time::Duration;

use super::account::SetupLink;
use super::{Account, Accounts};
use crate::clock::Time;
use crate::secret::{Secret, digest, same};
use crate::store::StoreError;

pub const SETUP_LINK_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

impl Account {
    /// Replaces any earlier link. `random` must not be guessable.
    pub fn set_setup_link(&mut self, random: &str, now: Time) {
        self.setup_link = Some(SetupLink {
            hash: digest(random),
            until: now + SETUP_LINK_LIFETIME,
            epoch: self.epoch,
        });
    }

    /// Changes whenever a new link is made.
    pub fn setup_link_stamp(&self) -> Option<String> {
        self.setup_link.as_ref().map(|link| digest(&link.hash))
    }

    pub fn setup_token(&self, random: &str) -> Secret {
        Secret::new(format!("{}.{random}", self.id))
    }
}

impl Accounts {
    /// `None` unless the token is that of an enabled account's link, unused and in time.
    pub async fn by_setup_token(&self, token: &str) -> Result<Option<Account>, StoreError> {
        let Some((id, random)) =
            token.split_once('.').filter(|(id, _)| id.bytes().all(|b| b.is_ascii_hexdigit()))
        else {
            return Ok(None);
        };
        let is_good = |account: &Account| {
            let link = account
                .setup_link
                .as_ref()
                .filter(|link| link.epoch == account.epoch && self.clock.now() < link.until);
            !account.disabled && link.is_some_and(|link| same(&link.hash, &digest(random)))
        };
        Ok(self.by_id(id).await?.filter(is_good))
    }
}
