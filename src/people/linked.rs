//! Finds the identities that are linked to accounts, also at an issuer that the config no longer has.

use super::People;
use super::accounts::{Account, Link};
use super::entry::Entry;
use super::person::Name;
use crate::email::Email;
use crate::store::StoreError;

impl People {
    /// The names under which an account's identities are ended or blocked with it.
    pub async fn identities_of(&self, account: &str) -> Result<Vec<Name>, StoreError> {
        let Some(accounts) = self.accounts() else { return Ok(Vec::new()) };
        let name = |link: &Link| match self.is_current(link) || link.has_no_issuer() {
            true => Name::user(&link.identity.user()),
            false => Name::at_issuer(&link.identity),
        };
        Ok(accounts.links(account).await?.iter().map(name).collect())
    }

    /// Takes added groups from an account's identities at issuers that the config no longer has.
    pub async fn take_groups_at_earlier_issuers(
        &self,
        account: &str,
        keeps: impl Fn(&String) -> bool,
    ) -> Result<(), StoreError> {
        let register = self.register()?;
        for link in register.accounts.links(account).await? {
            let take = |entries: &mut [Entry], _| {
                let groups = &mut entries[0].added_groups;
                let before = groups.len();
                groups.retain(|group| {
                    keeps(&group.name) || !(link.is_at(&group.issuer) || link.has_no_issuer())
                });
                groups.len() < before
            };
            register.change(&[Name::user(&link.identity.user())], take).await?;
        }
        Ok(())
    }

    /// The identities, as `<provider id>:<subject>`, that had this address when an earlier release
    /// linked them.
    pub async fn linked_under(&self, address: &Email) -> Result<Vec<String>, StoreError> {
        let links = self.links_labelled(|own| own == address).await?;
        Ok(links
            .iter()
            .filter(|link| self.is_current(link))
            .map(|link| link.identity.user())
            .collect())
    }

    /// The accounts with an identity whose mail reaches `mailbox`, at whatever issuer.
    pub async fn accounts_linked_at(&self, mailbox: &Email) -> Result<Vec<Account>, StoreError> {
        let Some(accounts) = self.accounts() else { return Ok(Vec::new()) };
        let labelled = self.links_labelled(|own| own.reaches(mailbox)).await?;
        let known = self.known(Some(mailbox)).await?.into_iter().map(|known| known.person);
        let mut found = Vec::new();
        for person in known.chain(labelled.into_iter().map(|link| link.identity)) {
            found.extend(accounts.by_link(&person).await?);
        }
        Ok(found)
    }

    /// Only its label records the address of an identity that an earlier release linked.
    async fn links_labelled(
        &self,
        is_wanted: impl Fn(&Email) -> bool,
    ) -> Result<Vec<Link>, StoreError> {
        let Some(accounts) = self.accounts() else { return Ok(Vec::new()) };
        let mut links = accounts.links_without_profile().await?;
        links.retain(|link| Email::parse(&link.label).is_some_and(|address| is_wanted(&address)));
        Ok(links)
    }

    /// Whether the link's `<provider id>:<subject>` has not become the name of someone else.
    fn is_current(&self, link: &Link) -> bool {
        let provider = self.config.provider(&link.identity.provider).and_then(|one| one.oauth());
        provider.is_none_or(|provider| link.is_at(&provider.issuer_hash()))
    }
}
