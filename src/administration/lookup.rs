//! Whom an operator means by an address, a local user name or `<provider id>:<subject>`.

use std::collections::BTreeSet;

use super::{Administration, ChangeError};
use crate::email::Email;
use crate::identity::Identity;
use crate::people::accounts::Account;
use crate::people::{Binding, Overview, Since};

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
        let mut known = self.people.known(Some(&address)).await?;
        known.retain(|known| known.profile.addresses.contains(&address));
        users.extend(known.iter().map(|known| known.person.user()));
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

    pub(super) async fn linked_account(
        &self,
        identity: &Binding,
    ) -> Result<Option<Account>, ChangeError> {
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
        for known in self.people.known(Some(address)).await? {
            let binding = self.outside_user(&known.person.provider, &known.person.subject);
            if let Ok(binding) = binding
                && binding.person == known.person
                && known.profile.addresses.contains(address)
            {
                found.push(binding);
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
