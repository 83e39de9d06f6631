//! Blocking a person or an address, and lifting the block.

use std::collections::BTreeSet;

use super::lookup::{no_such_person, split_user};
use super::{Administration, ChangeError, refused};
use crate::people::Name;
use crate::people::accounts::Account;
use crate::telemetry::SecurityEvent;

/// What an operator has named, and the people who are known to be meant by it.
struct Covered {
    name: Name,
    accounts: Vec<Account>,
    /// The users of other providers.
    users: BTreeSet<String>,
}

pub struct Block {
    /// The users who are blocked by it, and who have an account or have signed in.
    pub known_users: Vec<String>,
    /// If the session store could not be searched or cleared. The block holds all the same.
    pub store_error: Option<ChangeError>,
}

impl Administration<'_> {
    /// `text` is an address, a local user name or `<provider id>:<subject>`.
    pub async fn block(&self, text: &str) -> Result<Block, ChangeError> {
        if let Some((provider, subject)) = split_user(text) {
            // A mistyped provider or account would block nobody.
            self.outside_user(provider, subject)?;
            if self.is_local_provider(provider) {
                self.find(text).await?;
            }
        }
        // Sessions and tokens from before there were records of people can show who has an address.
        let (in_store, mut store_error) = match self.address_in(text) {
            Some(_) => self
                .users_named(text)
                .await
                .map_or_else(|error| (BTreeSet::new(), Some(error)), |users| (users, None)),
            None => (BTreeSet::new(), None),
        };
        let Covered { name, accounts, users } = self.covered_by(text, in_store.clone()).await?;
        let mut names: Vec<_> = users.iter().map(|user| Name::user(user)).collect();
        for account in &accounts {
            names.push(Name::account(&account.id));
            names.extend(self.people.identities_of(&account.id).await?);
        }
        let mut at_address = Vec::new();
        if let Some(address) = self.address_in(text) {
            at_address = self.people.known(Some(&address)).await?;
        }
        names.extend(at_address.iter().map(|known| Name::at_issuer(&known.person)));
        self.people.block(&name, &names).await?;
        self.record(SecurityEvent::USER_BLOCKED, Some(&self.describe(&name)), None).await;

        // The block holds already. This ends the accounts' setup links, and frees the store.
        let mut known_users = Vec::new();
        for account in &accounts {
            self.raise_epoch(&account.id).await?;
            known_users.push(self.user(account));
        }
        for user in known_users.iter().chain(&users) {
            if store_error.is_none() {
                store_error = self.delete_credentials_of(user).await.err().map(From::from);
            }
        }
        let mut known: BTreeSet<_> =
            self.known(None).await?.iter().map(|known| known.person.user()).collect();
        known.extend(in_store);
        known_users.extend(users.intersection(&known).cloned());
        let at_earlier_issuers = at_address.iter().map(|known| known.person.user());
        for user in at_earlier_issuers.filter(|user| !users.contains(user)) {
            known_users.push(format!("{user} at an earlier issuer"));
        }
        Ok(Block { known_users, store_error })
    }

    /// Returns the other blocks that still keep any of its people out.
    pub async fn unblock(&self, text: &str) -> Result<Vec<String>, ChangeError> {
        let Covered { name, accounts, users } = self.covered_by(text, BTreeSet::new()).await?;
        let mut people = vec![name.clone()];
        people.extend(accounts.iter().map(|account| Name::account(&account.id)));
        people.extend(users.iter().map(|user| Name::user(user)));
        let addresses = accounts.iter().filter_map(|account| account.email.as_ref());
        people.extend(addresses.map(Name::address));
        people.extend(self.address_in(text).map(|address| Name::address(&address.without_tag())));

        self.people.read_changes().await?;
        let mut blocks = self.people.blocks_on(&people);
        let was_blocked = blocks.contains(&name);
        blocks.retain(|other| *other != name);
        let others: Vec<_> = blocks.iter().map(|other| self.describe(other)).collect();
        if !was_blocked {
            return Err(match &others[..] {
                [] => refused("there is no such block; `doorward users list --all` shows them"),
                _ => {
                    let others = others.join(" and ").escape_debug().to_string();
                    ChangeError::Refused(format!("the block is on {others}; unblock that").into())
                }
            });
        }
        // A setup link that was made during the block does not begin to work.
        for covered in [self.people.blocked_with(&name), vec![name.clone()]].concat() {
            if let Some(id) = covered.as_account() {
                self.raise_epoch(id).await?;
            }
        }
        for account in &accounts {
            self.raise_epoch(&account.id).await?;
        }
        self.people.unblock(&name).await?;
        self.record(SecurityEvent::USER_UNBLOCKED, Some(&self.describe(&name)), None).await;
        Ok(others)
    }

    /// A name as `block` and `unblock` take it.
    pub fn describe(&self, name: &Name) -> String {
        match (name.as_account(), self.sessions.methods.for_local_accounts()) {
            (Some(id), Some(local)) => local.person(id).user(),
            _ => name.as_user().or(name.as_address()).unwrap_or(name.as_str()).into(),
        }
    }

    /// `users` are known to be meant by `text` already.
    async fn covered_by(
        &self,
        text: &str,
        mut users: BTreeSet<String>,
    ) -> Result<Covered, ChangeError> {
        let database = self.people.accounts().ok_or(refused(
            "blocks are kept in the accounts database; add `accounts: { database: sqlite:doorward.db }`, and restart the gateway",
        ))?;
        let mut accounts = Vec::new();
        let name = match (split_user(text), self.address_in(text)) {
            (Some((provider, id)), _) if self.is_local_provider(provider) => {
                accounts.extend(self.find_account(text).await?);
                Name::account(id)
            }
            (Some((provider, subject)), _) => {
                let user = format!("{provider}:{}", self.canonical_subject(provider, subject));
                users.insert(user.clone());
                Name::user(&user)
            }
            (None, Some(address)) => {
                accounts = database.reaching(&address).await?;
                users.extend(
                    self.known(Some(&address)).await?.iter().map(|known| known.person.user()),
                );
                accounts.extend(self.people.accounts_linked_at(&address).await?);
                Name::address(&address)
            }
            (None, None) => {
                accounts.extend(self.find_account(text).await?);
                Name::account(&accounts.first().ok_or_else(no_such_person)?.id)
            }
        };
        // A linked identity is its account's owner, and may have bearer tokens under its own name.
        for user in users.clone() {
            let account = match self.find_account(&user).await? {
                Some(account) => users.remove(&user).then_some(account),
                None => self.account_linked_to(&user).await?,
            };
            accounts.extend(account);
        }
        accounts.sort_by(|a, b| a.id.cmp(&b.id));
        accounts.dedup_by(|a, b| a.id == b.id);
        for account in &accounts {
            users.extend(
                self.identities_of(account).await?.iter().map(|identity| identity.person.user()),
            );
            users.extend(self.users_tied_to(account).await?);
        }
        Ok(Covered { name, accounts, users })
    }
}
