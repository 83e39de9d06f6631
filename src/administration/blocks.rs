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

impl Administration<'_> {
    /// `text` is an address, a local user name or `<provider id>:<subject>`. Returns the users who
    /// are known to be blocked by it.
    pub async fn block(&self, text: &str) -> Result<Vec<String>, ChangeError> {
        if let Some((provider, subject)) = split_user(text) {
            // A mistyped provider or account would block nobody.
            self.outside_user(provider, subject)?;
            if self.is_local_provider(provider) {
                self.find(text).await?;
            }
        }
        let Covered { name, accounts, users } = self.covered_by(text).await?;
        let of_accounts = accounts.iter().map(|account| Name::account(&account.id));
        let names: Vec<_> = of_accounts.chain(users.iter().map(|user| Name::user(user))).collect();
        self.people.block(&name, &names).await?;
        self.record(SecurityEvent::USER_BLOCKED, Some(&self.describe(&name)), None).await;

        // The block holds already. This ends the accounts' setup links, and frees the store.
        let mut all = Vec::new();
        for account in &accounts {
            self.raise_epoch(account).await?;
            all.push(self.user(account));
        }
        all.extend(users);
        for user in &all {
            self.delete_credentials_of(user).await?;
        }
        Ok(all)
    }

    /// Returns the other blocks that still keep any of its people out.
    pub async fn unblock(&self, text: &str) -> Result<Vec<String>, ChangeError> {
        let Covered { name, accounts, users } = self.covered_by(text).await?;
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
        for account in &accounts {
            self.raise_epoch(account).await?;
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

    async fn covered_by(&self, text: &str) -> Result<Covered, ChangeError> {
        let database = self.people.accounts().ok_or(refused(
            "blocks are kept in the accounts database; add `accounts: { database: sqlite:doorward.db }`",
        ))?;
        let mut accounts = Vec::new();
        let mut users = BTreeSet::new();
        let name = match (split_user(text), self.address_in(text)) {
            (Some((provider, id)), _) if self.is_local_provider(provider) => {
                accounts.extend(self.find_account(text).await?);
                Name::account(id)
            }
            (Some((provider, subject)), _) => {
                if let Ok(identity) = self.outside_user(provider, subject) {
                    accounts.extend(self.linked_account(&identity).await?);
                }
                let user = format!("{provider}:{}", self.canonical_subject(provider, subject));
                users.insert(user.clone());
                Name::user(&user)
            }
            (None, Some(address)) => {
                accounts = database.reaching(&address).await?;
                let known = self.people.known(Some(&address)).await?;
                users.extend(known.iter().map(|known| known.person.user()));
                for user in self.users_named(text).await? {
                    match self.find_account(&user).await? {
                        Some(account) if accounts.iter().any(|known| known.id == account.id) => {}
                        Some(account) => accounts.push(account),
                        None => drop(users.insert(user)),
                    }
                }
                Name::address(&address)
            }
            (None, None) => {
                accounts.extend(self.find_account(text).await?);
                Name::account(&accounts.first().ok_or_else(no_such_person)?.id)
            }
        };
        // A linked identity is its account's owner, and may have bearer tokens under its own name.
        for account in &accounts {
            for link in database.links(&account.id).await? {
                let method = self.sessions.methods.get(&link.identity.provider);
                if method.is_some_and(|method| method.issuer() == link.identity.issuer) {
                    users.insert(link.identity.user());
                }
            }
        }
        Ok(Covered { name, accounts, users })
    }
}
