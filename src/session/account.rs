//! The part of validation that asks the accounts database.

use std::sync::Arc;

use super::header_cache::HeaderCache;
use super::opened::{AccountIdentity, OpenedSession};
use super::validate::AccessError;
use crate::identity::Identity;
use crate::people::accounts::Accounts;

const ENDED: AccessError = AccessError::Ended("its account has ended it");

/// The session of an email link or a directory's user depends on the database even without an
/// account, as one with its address may be made later.
pub fn applies_to(opened: &OpenedSession) -> bool {
    let (config, identity) = (&opened.config, &opened.record.identity);
    let goes_by_address = || {
        config.email_link().is_some_and(|(id, _)| id == identity.provider)
            || identity.email.is_some()
                && config.ldap().is_some_and(|(id, _)| id == identity.provider)
    };
    opened.record.account.is_some() || config.accounts.is_some() && goes_by_address()
}

/// Passes unless the account has ended the session. Returns the identity with the account's
/// groups, or `None` if the stored identity is already right.
pub async fn check(
    accounts: Option<&Accounts>,
    opened: &OpenedSession,
) -> Result<Option<Arc<AccountIdentity>>, AccessError> {
    let (accounts, identity) = (accounts.ok_or(ENDED)?, &opened.record.identity);
    let Some(binding) = &opened.record.account else {
        // An account that was made after the sign-in ends the session as it would
        // end its own: by raising its epoch, which starts at zero.
        let email = identity.email.as_ref().ok_or(ENDED)?;
        return match accounts.recent(email.as_str()).await? {
            Some(account) if account.epoch > 0 => Err(ENDED),
            _ => Ok(None),
        };
    };
    let account = accounts.bound_to(binding).await?.ok_or(ENDED)?;

    // An email link to an account's address is bound to that account, but is another user.
    let is_the_account = opened.config.password().is_some_and(|(id, _)| id == identity.provider);
    if !is_the_account || identity.groups == account.groups {
        return Ok(None);
    }
    let mut cached = opened.with_account_groups.lock();
    if cached.as_ref().is_none_or(|cached| cached.identity.groups != account.groups) {
        *cached = Some(Arc::new(AccountIdentity {
            identity: Identity { groups: account.groups.clone(), ..identity.clone() },
            header_cache: HeaderCache::default(),
        }));
    }
    Ok(cached.clone())
}
