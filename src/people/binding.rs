//! What ties a session, a grant, a link or a half-finished sign-in to a person.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::accounts::AccountBinding;
use super::person::{Name, Person};
use crate::clock::Time;
use crate::email::Email;

/// Ending everything of a person raises their generation, and whatever is bound to an earlier one
/// is refused. A raised generation is at least the time in milliseconds, so the start of a session
/// can stand in for a generation that it did not record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u64);

/// Since when a credential has been the person's.
#[derive(Clone, Copy, PartialEq)]
pub enum Since {
    /// It is being made.
    Now,
    Generation(Generation),
    /// It has no generation: it is from an earlier release, or a cookie session without `accounts`.
    Started(Time),
    /// A provider's bearer token, with its `iat`. It is no session, so only a block ends it.
    Issued(Option<Time>),
}

/// What local accounts have to do with the users of a way to sign in.
#[derive(Clone, Copy, PartialEq)]
pub enum AccountTie {
    None,
    /// The user is an account, and the subject is its id.
    IsAccount,
    /// An account with one of the user's addresses has a say: it can be disabled, or ask for its
    /// second factor.
    ByAddress,
    /// The same, and the user can also have second factors of their own.
    ByAddressWithOwnFactors,
}

#[derive(Clone)]
pub struct Binding {
    pub person: Person,
    pub addresses: Vec<Email>,
    pub since: Since,
    pub tie: AccountTie,
    /// The accounts that had a say in the sign-in, as they were then.
    pub accounts: Vec<AccountBinding>,
    /// For a session, its key. Someone who ends all their other sessions keeps this one.
    pub session: Option<String>,
    /// For how long the last known records will do while the database is down.
    pub outage_grace: Duration,
}

impl AccountTie {
    pub fn is_by_address(self) -> bool {
        matches!(self, Self::ByAddress | Self::ByAddressWithOwnFactors)
    }
}

impl Since {
    pub fn recorded_or(generation: Option<Generation>, started: Time) -> Self {
        generation.map_or(Self::Started(started), Self::Generation)
    }
}

impl Binding {
    /// For a person of whom nothing else is known.
    pub fn new(person: Person, since: Since) -> Self {
        Self {
            person,
            addresses: Vec::new(),
            since,
            tie: AccountTie::None,
            accounts: Vec::new(),
            session: None,
            outage_grace: Duration::ZERO,
        }
    }

    /// The name that the person's own generation and added groups are recorded under.
    pub fn own_name(&self) -> Name {
        match self.tie {
            AccountTie::IsAccount => Name::account(&self.person.subject),
            _ => Name::user(&self.person.user()),
        }
    }

    /// Each address, also without its tag: mail to `bo+x@` reaches `bo@`, so a tag is no way around
    /// a block or an account.
    pub(super) fn mailboxes(&self) -> Vec<Email> {
        let mut all: Vec<_> =
            self.addresses.iter().flat_map(|email| [email.clone(), email.without_tag()]).collect();
        all.dedup();
        all
    }

    /// Every name under which the person can be blocked or ended, their own first.
    pub(super) fn names(&self) -> Vec<Name> {
        let mailboxes = self.mailboxes();
        let tied = if self.tie.is_by_address() { &mailboxes[..] } else { &[] };
        let addresses = mailboxes.iter().map(Name::address).chain(tied.iter().map(Name::tied_to));
        let accounts = self.accounts.iter().map(|account| Name::account(&account.id));
        let mut names = vec![self.own_name(), Name::at_issuer(&self.person)];
        for name in addresses.chain(accounts) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }
}
