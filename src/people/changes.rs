//! Ending everything of a person, blocking them, and adding groups.

use std::time::Duration;

use super::People;
use super::accounts::Account;
use super::binding::{Binding, Generation};
use super::entry::{AddedGroup, Entry};
use super::person::Name;
use super::register::Register;
use crate::secret::digest;
use crate::store::StoreError;

/// The longest that an email link lasts.
const LONGEST_LINK: Duration = Duration::from_secs(86_400);

/// How someone stands, for listings.
#[derive(Default)]
pub struct Overview {
    /// The blocked names that keep them out.
    pub blocks: Vec<Name>,
    pub added_groups: Vec<AddedGroup>,
}

impl Overview {
    pub fn add_groups_to(&self, groups: &mut Vec<String>) {
        for added in &self.added_groups {
            if !groups.contains(&added.name) {
                groups.push(added.name.clone());
            }
        }
    }
}

impl People {
    /// Raises a person's generation. It comes before their sessions and grants are deleted, so
    /// that none which is being made survives.
    pub async fn end_everything(&self, name: &Name) -> Result<(), StoreError> {
        let raise = |entries: &mut [Entry], generation| {
            entries[0].raise_to(generation);
            true
        };
        self.change(std::slice::from_ref(name), raise).await.map(drop)
    }

    /// The same at the wish of a session, which goes on. Returns false if that session has just
    /// been ended itself.
    pub async fn end_everything_but(&self, session: &Binding) -> Result<bool, StoreError> {
        let raise = |entries: &mut [Entry], generation| {
            if entries.iter().any(|entry| entry.has_ended(session)) {
                return false;
            }
            entries[0].raise_to(generation);
            entries[0].spared = session.session.clone();
            true
        };
        self.change(&session.names(), raise).await
    }

    /// The same for a session that is being moved to a new ticket. Returns the generation for that,
    /// or `None` if the session has just been ended itself.
    pub async fn end_everything_and_go_on(
        &self,
        session: &Binding,
    ) -> Result<Option<Generation>, StoreError> {
        let mut raised = None;
        let raise = |entries: &mut [Entry], generation| {
            if entries.iter().all(|entry| !entry.has_ended(session)) {
                entries[0].raise_to(generation);
                raised = Some(generation);
            }
            raised.is_some()
        };
        self.register()?.change(&session.names(), raise).await?;
        Ok(raised)
    }

    /// Ends everything of those for whom these local accounts have a say. An account's epoch does
    /// that too, but only while the account can be read, and has an address that they still have.
    /// It also ends what the accounts' identities have from before they were linked.
    pub async fn end_tied_to(&self, accounts: &[Account]) -> Result<(), StoreError> {
        let mut names = Vec::new();
        for account in accounts.iter().filter(|account| account.is_local()) {
            names.extend(account.email.as_ref().map(Name::tied_to));
            names.extend(self.identities_of(&account.id).await?);
        }
        self.end_all(&names).await
    }

    /// Ends what an account's identities have from before an earlier release linked them. It comes
    /// before any link is deleted, since nothing leads from the account to them afterwards.
    pub async fn end_identities_of(&self, account: &Account) -> Result<(), StoreError> {
        self.end_all(&self.identities_of(&account.id).await?).await
    }

    async fn end_all(&self, names: &[Name]) -> Result<(), StoreError> {
        let raise = |entries: &mut [Entry], generation| {
            entries.iter_mut().for_each(|entry| entry.raise_to(generation));
            true
        };
        // Each transaction must end well within the database's deadline.
        for some in names.chunks(100) {
            self.register()?.change(some, raise).await?;
        }
        Ok(())
    }

    /// Blocks `name`, and with it the people who are known to be meant by it.
    pub async fn block(&self, name: &Name, people: &[Name]) -> Result<(), StoreError> {
        let block = |entries: &mut [Entry], generation| {
            entries[0].blocked = true;
            entries[0].raise_to(generation);
            entries[1..].iter_mut().for_each(|entry| tie_to_block(entry, name, generation));
            true
        };
        self.register()?.change(&with_others(name, people), block).await.map(drop)
    }

    /// For someone who has come with a blocked address. From now on that block also stops their
    /// credentials which do not show the address, and whatever is linked with them.
    pub(super) async fn note_blocked(&self, binding: &Binding) -> Result<(), StoreError> {
        let register = self.register()?;
        let own = binding.own_name();
        let mut new = register.entries().blocks_on(&binding.names());
        let known = register.entries().blocks_on(std::slice::from_ref(&own));
        new.retain(|name| !known.contains(name));
        for name in new {
            let mut people = vec![own.clone()];
            let linked = register.accounts.by_link(&binding.person).await?;
            if let Some(id) = linked.as_ref().map(|account| &*account.id).or(own.as_account()) {
                people.push(Name::account(id));
                people.extend(self.identities_of(id).await?);
            }
            let tie = |entries: &mut [Entry], generation| {
                entries[1..].iter_mut().for_each(|entry| tie_to_block(entry, &name, generation));
                entries[0].blocked
            };
            register.change(&with_others(&name, &people), tie).await?;
        }
        Ok(())
    }

    /// Says whether `name` was blocked. What was made before now stays refused.
    pub async fn unblock(&self, name: &Name) -> Result<bool, StoreError> {
        let register = self.register()?;
        register.read_now().await?;
        let people = self.blocked_with(name);
        let now = self.clock.now();
        let unblock = |entries: &mut [Entry], generation| {
            let was_blocked = std::mem::take(&mut entries[0].blocked);
            for entry in entries {
                entry.blocked_with.retain(|other| other != name);
                entry.unblocked_at = Some(now);
                entry.raise_to(generation);
            }
            was_blocked
        };
        register.change(&with_others(name, &people), unblock).await
    }

    /// Replaces a person's added groups with what `change` makes of those that they have now.
    /// Says whether that was a change.
    pub async fn change_added_groups(
        &self,
        binding: &Binding,
        change: impl FnOnce(&mut Vec<AddedGroup>),
    ) -> Result<bool, StoreError> {
        let now = self.clock.now();
        let edit = |entries: &mut [Entry], _| {
            let mut groups = entries[0].groups_at(&binding.person.issuer, now);
            change(&mut groups);
            let is_changed = groups != entries[0].added_groups;
            entries[0].added_groups = groups;
            is_changed
        };
        self.register()?.change(&[binding.own_name()], edit).await
    }

    /// Reads the latest blocks and added groups, for the functions below.
    pub async fn read_changes(&self) -> Result<(), StoreError> {
        match &self.register {
            Some(register) => register.read_now().await,
            None => Ok(()),
        }
    }

    pub fn overview(&self, binding: &Binding) -> Overview {
        let Some(register) = &self.register else { return Overview::default() };
        let entries = register.entries();
        let own = entries.get(&binding.own_name());
        let now = self.clock.now();
        Overview {
            blocks: entries.blocks_on(&binding.names()),
            added_groups: own.map_or(Vec::new(), |own| own.groups_at(&binding.person.issuer, now)),
        }
    }

    /// The blocked names that keep someone with these names out.
    pub fn blocks_on(&self, names: &[Name]) -> Vec<Name> {
        self.register.as_ref().map_or(Vec::new(), |register| register.entries().blocks_on(names))
    }

    /// The names that are blocked or have added groups, in order.
    pub fn marked_names(&self) -> Vec<Name> {
        self.names_where(|entry| entry.blocked || !entry.added_groups.is_empty())
    }

    /// The people whom the block of `name` is known to keep out.
    pub fn blocked_with(&self, name: &Name) -> Vec<Name> {
        self.names_where(|entry| entry.blocked_with.contains(name))
    }

    fn names_where(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Name> {
        let Some(register) = &self.register else { return Vec::new() };
        let entries = register.entries();
        let wanted = entries.iter().filter(|(_, entry)| is_wanted(entry));
        let mut names: Vec<_> = wanted.map(|(name, _)| name.clone()).collect();
        names.sort();
        names
    }

    pub(super) fn register(&self) -> Result<&Register, StoreError> {
        self.register.as_deref().ok_or_else(|| StoreError::Refused("this needs `accounts`".into()))
    }

    /// Without `accounts`, only the first name has an entry. It is kept in the store for as long as
    /// a session or a link from before can last.
    async fn change(
        &self,
        names: &[Name],
        edit: impl Fn(&mut [Entry], Generation) -> bool,
    ) -> Result<bool, StoreError> {
        if let Some(register) = &self.register {
            return register.change(names, edit).await;
        }
        let keep_for = self.config.session.lifetime.max(LONGEST_LINK);
        loop {
            let (stored, mut entry) = self.entry_in_store(&names[0]).await?;
            let next = Generation(self.clock.now().0.max(entry.generation.0.saturating_add(1)));
            if !edit(std::slice::from_mut(&mut entry), next) {
                return Ok(false);
            }
            let json = serde_json::json!(entry).to_string();
            if self
                .store
                .swap(&key_of(&names[0]), stored.as_deref(), Some((&json, keep_for)))
                .await?
            {
                return Ok(true);
            }
        }
    }

    /// The stored text, and the entry in it.
    pub(super) async fn entry_in_store(
        &self,
        name: &Name,
    ) -> Result<(Option<String>, Entry), StoreError> {
        let key = key_of(name);
        let stored = self.store.get(&key).await?;
        let entry = serde_json::from_str(stored.as_deref().unwrap_or("{}"))
            .map_err(|_| StoreError::Refused(format!("the value {key} is damaged")))?;
        Ok((stored, entry))
    }
}

fn key_of(name: &Name) -> String {
    format!("generation:{}", digest(name.as_str()))
}

fn tie_to_block(entry: &mut Entry, block: &Name, generation: Generation) {
    if !entry.blocked_with.contains(block) {
        entry.blocked_with.push(block.clone());
    }
    entry.raise_to(generation);
}

/// `name` first, and each name once.
fn with_others(name: &Name, others: &[Name]) -> Vec<Name> {
    let mut others: Vec<_> = others.iter().filter(|other| *other != name).cloned().collect();
    others.sort();
    others.dedup();
    [vec![name.clone()], others].concat()
}
