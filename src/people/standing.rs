//! Whether a person is still in, and with which groups. Sessions, host cookies, grants, bearer
//! tokens, links and half-finished sign-ins all ask [`People::standing`].

use std::sync::Arc;

use super::People;
use super::accounts::{Account, AccountBinding, Accounts, Lookup, Recent};
use super::binding::{AccountTie, Binding, Generation, Since};
use super::freshness::{FRESH_FOR, Freshness, age};
use super::register::Register;
use crate::clock::Time;
use crate::identity::Identity;
use crate::request::Fault;
use crate::store::StoreError;

const ENDED: AccessError = AccessError::Ended("all sessions and tokens of its user were ended");
const ENDED_BY_ACCOUNT: AccessError = AccessError::Ended("its account has ended it");

/// Why a credential gives no access.
pub enum AccessError {
    /// It is no longer valid. The reason is for the log.
    Ended(&'static str),
    /// An operator has blocked the person.
    Blocked,
    /// A store or provider is down, so it is not known whether it is valid.
    Unavailable(Fault),
}

/// Proof that a binding stood a moment ago.
pub struct Standing {
    pub groups: Groups,
    /// What to bind a new credential to. It is meaningful only after a check that is `Current`.
    pub generation: Generation,
    /// When the question has to be asked again.
    pub good_until: Time,
}

/// The groups that Doorward itself gives a person.
#[derive(Clone, Default, PartialEq)]
pub struct Groups {
    /// For a local account, its groups. They replace any that a credential holds.
    of_account: Option<Vec<String>>,
    added: Vec<String>,
}

impl Groups {
    /// The identity with these groups. `None` if it has them already.
    pub fn apply_to(&self, identity: &Identity) -> Option<Identity> {
        let mut groups = self.of_account.as_ref().unwrap_or(&identity.groups).clone();
        for group in &self.added {
            if !groups.contains(group) {
                groups.push(group.clone());
            }
        }
        (groups != identity.groups).then(|| Identity { groups, ..identity.clone() })
    }
}

impl AccessError {
    /// For the log, unless it is not known whether the credential is valid.
    pub fn cause(self) -> Result<&'static str, Fault> {
        match self {
            Self::Ended(cause) => Ok(cause),
            Self::Blocked => Ok("its user is blocked"),
            Self::Unavailable(fault) => Err(fault),
        }
    }

    /// For someone who is in the middle of signing in or of making a change.
    pub fn into_fault(self) -> Fault {
        match self {
            Self::Ended(cause) => {
                Fault::forbidden("Your account has just changed. Please sign in again.")
                    .because(cause)
            }
            Self::Blocked => Fault {
                title: "Your access is blocked",
                ..Fault::forbidden(
                    "An administrator has blocked your access to this site. Please ask them if you think that this is a mistake.",
                )
            },
            Self::Unavailable(fault) => fault,
        }
    }
}

impl From<StoreError> for AccessError {
    fn from(error: StoreError) -> Self {
        Self::Unavailable(error.into())
    }
}

impl People {
    /// For a request. It goes by what was read within the last second.
    pub async fn standing(&self, binding: &Binding) -> Result<Standing, AccessError> {
        self.check(binding, Freshness::Recent).await
    }

    /// For whatever makes a new credential. It goes by the records as they are now.
    pub async fn current_standing(&self, binding: &Binding) -> Result<Standing, AccessError> {
        self.check(binding, Freshness::Current).await
    }

    async fn check(
        &self,
        binding: &Binding,
        freshness: Freshness,
    ) -> Result<Standing, AccessError> {
        let Some(register) = &self.register else {
            return self.check_without_accounts(binding, freshness).await;
        };
        let checked = self.check_register(register, binding, freshness).await;
        if matches!(checked, Err(AccessError::Blocked)) && register.is_fresh() {
            // They are refused whether or not this is saved, and their next request tries again.
            let _ = Box::pin(self.note_blocked(binding)).await;
        }
        let (mut standing, freshness) = checked?;
        match self.check_accounts(&register.accounts, binding, freshness, &mut standing).await {
            // The register also learns of what an account ends, so it can answer alone. A binding
            // with no generation may have been ended before the register existed.
            Err(AccessError::Unavailable(_))
                if freshness == Freshness::LastKnown
                    && !register.is_fresh()
                    && matches!(binding.since, Since::Generation(_)) =>
            {
                Ok(standing)
            }
            outcome => outcome.map(|()| standing),
        }
    }

    async fn check_accounts(
        &self,
        accounts: &Accounts,
        binding: &Binding,
        freshness: Freshness,
        standing: &mut Standing,
    ) -> Result<(), AccessError> {
        let mut is_checked = |recent: &Recent| {
            standing.good_until = standing.good_until.min(recent.asked_at + FRESH_FOR);
        };
        let mut groups = None;
        for bound in &binding.accounts {
            let recent = bound_account(accounts, bound, freshness).await?;
            is_checked(&recent);
            let account = recent.account.filter(|account| bound.is_current(account));
            let account = account.ok_or(ENDED_BY_ACCOUNT)?;
            if binding.tie == AccountTie::IsAccount {
                groups = Some(account.groups.clone());
            }
        }
        // An account that has come to have a say since the sign-in ends the credential as it would
        // end its own: by raising its epoch, which starts at zero.
        for recent in tied_accounts(accounts, binding, freshness).await? {
            is_checked(&recent);
            if let Some(account) = recent.account
                && binding.accounts.iter().all(|bound| bound.id != account.id)
                && (account.disabled || account.epoch > 0)
            {
                return Err(ENDED_BY_ACCOUNT);
            }
        }
        standing.groups.of_account = groups;
        Ok(())
    }

    /// Also returns how fresh the accounts must be, which is less while the database is down.
    async fn check_register(
        &self,
        register: &Register,
        binding: &Binding,
        freshness: Freshness,
    ) -> Result<(Standing, Freshness), AccessError> {
        // Another replica may have made the binding after this one last read the register.
        let is_newer =
            matches!(binding.since, Since::Generation(own) if own > register.entries().latest);
        let read = if freshness == Freshness::Current || is_newer {
            register.read_now().await
        } else {
            register.keep_fresh().await
        };
        let now = self.clock.now();
        let entries = register.entries();
        let is_within_grace = freshness != Freshness::Current
            && entries.read_at.is_some_and(|at| age(at, now) < binding.outage_grace);
        let read_at = match read {
            Ok(()) => entries.read_at.unwrap_or(now),
            Err(_) if is_within_grace => now,
            Err(error) => return Err(error.into()),
        };

        let names = binding.names();
        if !entries.blocks_on(&names).is_empty() {
            return Err(AccessError::Blocked);
        }
        if names.iter().filter_map(|name| entries.get(name)).any(|entry| entry.has_ended(binding)) {
            return Err(ENDED);
        }
        let own = entries.get(&binding.own_name());
        let added = own.map_or(Vec::new(), |own| own.groups_at(&binding.person.issuer, now));
        let standing = Standing {
            good_until: added
                .iter()
                .filter_map(|group| group.until)
                .fold(read_at + FRESH_FOR, Time::min),
            groups: Groups {
                of_account: None,
                added: added.into_iter().map(|group| group.name).collect(),
            },
            generation: entries.latest,
        };
        Ok((standing, if is_within_grace { Freshness::LastKnown } else { freshness }))
    }

    /// There are then no blocks or added groups. Ending everything deletes what is stored, and
    /// whatever is stored later checks the generation as it is made. So a request reads nothing.
    async fn check_without_accounts(
        &self,
        binding: &Binding,
        freshness: Freshness,
    ) -> Result<Standing, AccessError> {
        if !binding.accounts.is_empty() {
            return Err(AccessError::Ended("the config no longer has `accounts`"));
        }
        let mut standing = Standing {
            groups: Groups::default(),
            generation: Generation::default(),
            good_until: Time(u64::MAX),
        };
        if freshness == Freshness::Current {
            let (_, entry) = self.entry_in_store(&binding.own_name()).await?;
            if entry.has_ended(binding) {
                return Err(ENDED);
            }
            standing.generation = entry.generation;
        }
        Ok(standing)
    }

    /// What to bind something to that is made before it is known whether the person is let in.
    pub async fn generation_of(&self, binding: &Binding) -> Result<Generation, StoreError> {
        match &self.register {
            Some(register) => register.read_now().await.map(|()| register.entries().latest),
            None => Ok(self.entry_in_store(&binding.own_name()).await?.1.generation),
        }
    }

    /// The accounts that have a say in a person's sign-in, other than one that the person is.
    pub async fn accounts_with_a_say(&self, binding: &Binding) -> Result<Vec<Account>, StoreError> {
        let Some(accounts) = self.accounts() else { return Ok(Vec::new()) };
        let mut found = Vec::<Account>::new();
        for recent in tied_accounts(accounts, binding, Freshness::Current).await? {
            if let Some(account) = recent.account
                && (account.is_local() || account.epoch > 0)
                && found.iter().all(|known| known.id != account.id)
            {
                found.push(Arc::unwrap_or_clone(account));
            }
        }
        Ok(found)
    }
}

async fn bound_account(
    accounts: &Accounts,
    bound: &AccountBinding,
    freshness: Freshness,
) -> Result<Recent, StoreError> {
    let recent = accounts.recent(Lookup::Id(&bound.id), freshness).await?;
    // Another replica may have made the binding after this one last read the account.
    if recent.account.as_ref().is_some_and(|account| account.epoch < bound.epoch) {
        return accounts.recent(Lookup::Id(&bound.id), Freshness::Current).await;
    }
    Ok(recent)
}

/// The local accounts at the person's addresses, and then their own second factors.
async fn tied_accounts(
    accounts: &Accounts,
    binding: &Binding,
    freshness: Freshness,
) -> Result<Vec<Recent>, StoreError> {
    let mut found = Vec::new();
    if binding.tie.is_by_address() {
        for address in binding.mailboxes() {
            found.push(accounts.recent(Lookup::Mailbox(&address), freshness).await?);
        }
    }
    if binding.tie == AccountTie::ByAddressWithOwnFactors {
        found.push(
            accounts.recent(Lookup::DirectoryUser(&binding.person.subject), freshness).await?,
        );
    }
    Ok(found)
}
