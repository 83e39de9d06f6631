//! Whom an operator means by an address, a local user name or `<provider id>:<subject>`.

use std::collections::BTreeSet;

use super::{Administration, ChangeError};
use crate::email::Email;
use crate::identity::Identity;
use crate::people::accounts::{Account, Link};
use crate::people::{Binding, KnownPerson, Overview, Since};

/// One person.
pub enum Somebody {
    Local(Box<Account>),
    Outside(Binding),
}

/// The provider's id and the subject, if `text` has that form. A provider's id has no `@`.
pub(super) fn split_user(text: &str) -> Option<(&str, &str)> {
    text.split_once(':').filter(|(provider, _)| !provider.contains('@'))
}

impl Administration<'_> {
    /// `None` if there is no such local account.
    pub async fn find_account(&self, user: &str) -> Result<Option<Account>, ChangeError> {
        match self.find(user).await {
            Ok(account) => Ok(Some(account)),
            Err(ChangeError::Refused(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The address that `text` is, unless it names a user.
    pub fn address_in(&self, text: &str) -> Option<Email> {
        if split_user(text).is_some() { None } else { Email::parse(text.trim()) }
    }

    /// Every user whom `text` names. An address names everyone who has it or has a credential under it.
    pub async fn users_named(&self, text: &str) -> Result<BTreeSet<String>, ChangeError> {
        if let Some((provider, subject)) = split_user(text) {
            return Ok([format!("{provider}:{}", self.canonical_subject(provider, subject))].into());
        }
        let mut users =
            BTreeSet::from_iter(self.find_account(text).await?.map(|account| self.user(&account)));
        let Some(address) = self.address_in(text) else { return Ok(users) };
        let mut known = self.known(Some(&address)).await?;
        known.retain(|known| known.profile.addresses.contains(&address));
        users.extend(known.iter().map(|known| known.person.user()));
        users.extend(self.people.linked_under(&address).await?);
        for (_, session) in self.sessions.list(None).await?.unwrap_or_default() {
            if session.addresses().any(|own| *own == address) {
                users.insert(session.identity.user());
            }
        }
        if let Some(grants) = self.grants {
            users.extend(grants.users_at(&address).await?);
        }
        Ok(users)
    }

    /// Like [`Self::users_named`], with the accounts that any of those users are linked to.
    pub async fn owners_named(&self, text: &str) -> Result<BTreeSet<String>, ChangeError> {
        let mut users = self.users_named(text).await?;
        for user in users.clone() {
            users.extend(self.account_linked_to(&user).await?.map(|account| self.user(&account)));
        }
        Ok(users)
    }

    /// The one person whom `text` names. An address names its local account if there is one, and
    /// an identity that is linked to an account names that.
    pub async fn somebody(&self, text: &str) -> Result<Somebody, ChangeError> {
        let binding = match (self.find(text).await, split_user(text), self.address_in(text)) {
            (Ok(account), ..) => return Ok(Somebody::Local(account.into())),
            (Err(error @ ChangeError::Store(_)), ..) => return Err(error),
            (Err(error), Some((provider, _)), _) if self.is_local_provider(provider) => {
                return Err(error);
            }
            (_, Some((provider, subject)), _) => self.outside_user(provider, subject)?,
            (_, None, Some(address)) => self.only_person_at(&address).await?,
            (Err(_), None, None) => return Err(no_such_person()),
        };
        Ok(match self.linked_account(&binding).await? {
            Some(account) => Somebody::Local(account.into()),
            None => Somebody::Outside(binding),
        })
    }

    pub fn bind_account(&self, account: &Account) -> Result<Binding, ChangeError> {
        let local = self.sessions.methods.for_local_accounts().ok_or_else(no_such_person)?;
        Ok(local.bind_identity(&account.identity(local.id()), Since::Now))
    }

    /// The blocks and added groups of `<provider id>:<subject>`.
    pub async fn overview_of(&self, user: &str) -> Result<Overview, ChangeError> {
        let (provider, subject) = split_user(user).unwrap_or_default();
        let identity = match self.find_account(user).await? {
            Some(account) => account.identity(provider),
            None => Identity {
                provider: provider.into(),
                subject: subject.into(),
                ..Identity::default()
            },
        };
        self.overview_of_identity(&identity).await
    }

    pub async fn overview_of_identity(&self, identity: &Identity) -> Result<Overview, ChangeError> {
        let Some(method) = self.sessions.methods.get(&identity.provider) else {
            return Ok(Overview::default());
        };
        let mut binding = method.bind_identity(identity, Since::Now);
        let accounts = self.people.accounts_with_a_say(&binding).await?;
        binding.accounts = accounts.iter().map(Account::binding).collect();
        self.people.read_changes().await?;
        Ok(self.people.overview(&binding))
    }

    /// Like [`crate::people::People::known`], without those of a provider or an issuer that the
    /// config no longer has. A namesake of theirs may be here now.
    pub async fn known(&self, mailbox: Option<&Email>) -> Result<Vec<KnownPerson>, ChangeError> {
        let mut known = self.people.known(mailbox).await?;
        known.retain(|KnownPerson { person, .. }| {
            self.sessions
                .methods
                .get(&person.provider)
                .is_some_and(|method| method.issuer() == person.issuer)
        });
        Ok(known)
    }

    /// The users who are known to sign in with an account's address, and for whom it has a say.
    pub(super) async fn users_tied_to(
        &self,
        account: &Account,
    ) -> Result<BTreeSet<String>, ChangeError> {
        let Some(address) = &account.email else { return Ok(BTreeSet::new()) };
        let mut users = BTreeSet::from_iter(self.users_who_are(address));
        for KnownPerson { person, .. } in self.known(Some(address)).await? {
            let method = self.sessions.methods.get(&person.provider);
            if method.is_some_and(|method| method.account_tie().is_by_address()) {
                users.insert(person.user());
            }
        }
        Ok(users)
    }

    /// The account that `<provider id>:<subject>` signs in as, if it is linked to one.
    pub(super) async fn account_linked_to(
        &self,
        user: &str,
    ) -> Result<Option<Account>, ChangeError> {
        match split_user(user).map(|(provider, subject)| self.outside_user(provider, subject)) {
            Some(Ok(identity)) => self.linked_account(&identity).await,
            _ => Ok(None),
        }
    }

    /// The identities that sign in as an account.
    pub(super) async fn identities_of(
        &self,
        account: &Account,
    ) -> Result<Vec<Binding>, ChangeError> {
        let Some(accounts) = self.people.accounts() else { return Ok(Vec::new()) };
        let bind = |link: Link| {
            let method = self.sessions.methods.get(&link.identity.provider)?;
            link.is_at(method.issuer())
                .then(|| method.bind_subject(&link.identity.subject, Since::Now))
        };
        Ok(accounts.links(&account.id).await?.into_iter().filter_map(bind).collect())
    }

    /// The users who are this address, as at a provider of email links, whether or not they have signed in.
    pub(super) fn users_who_are(&self, address: &Email) -> Vec<String> {
        let methods = self.sessions.methods.iter();
        methods
            .filter_map(|method| Some(method.person(&method.subject_at(address)?).user()))
            .collect()
    }

    pub fn is_local_provider(&self, id: &str) -> bool {
        self.sessions.methods.for_local_accounts().is_some_and(|local| local.id() == id)
    }

    pub(super) fn outside_user(
        &self,
        provider: &str,
        subject: &str,
    ) -> Result<Binding, ChangeError> {
        let method = self.sessions.methods.get(provider).ok_or_else(|| {
            ChangeError::Refused(
                format!("the config has no provider `{}`", provider.escape_debug()).into(),
            )
        })?;
        if subject.is_empty() || subject.contains(char::is_control) {
            return Err(no_such_person());
        }
        Ok(method.bind_subject(&self.canonical_subject(provider, subject), Since::Now))
    }

    async fn linked_account(&self, identity: &Binding) -> Result<Option<Account>, ChangeError> {
        match self.accounts() {
            Ok(accounts) => Ok(accounts.by_link(&identity.person).await?),
            Err(_) => Ok(None),
        }
    }

    /// A subject that is an address is written in one way.
    pub(super) fn canonical_subject(&self, provider: &str, typed: &str) -> String {
        let method = self.sessions.methods.get(provider);
        let subject = method
            .zip(Email::parse(typed))
            .and_then(|(method, address)| method.subject_at(&address));
        subject.unwrap_or_else(|| typed.into())
    }

    async fn only_person_at(&self, address: &Email) -> Result<Binding, ChangeError> {
        let mut found = Vec::new();
        for KnownPerson { person, profile, .. } in self.known(Some(address)).await? {
            if profile.addresses.contains(address) {
                found.push(self.outside_user(&person.provider, &person.subject)?);
            }
        }
        if found.len() > 1 {
            let users: Vec<_> = found.iter().map(|binding| binding.person.user()).collect();
            let users = users.join(", ").escape_debug().to_string();
            return Err(ChangeError::Refused(
                format!("several people have this address; name one of {users}").into(),
            ));
        }
        found.pop().ok_or_else(no_such_person)
    }
}

pub(super) fn no_such_person() -> ChangeError {
    super::refused(
        "no such user; `doorward users list --all` shows them, and <provider id>:<subject> also names someone who has not signed in yet",
    )
}
