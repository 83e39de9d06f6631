//! A person, and the names under which an operator can refer to one.

use serde::{Deserialize, Serialize};

use crate::email::Email;

/// A person is a provider's id, its issuer and a subject.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Person {
    pub provider: String,
    /// A hash that changes when the provider's id is given to another issuer.
    pub issuer: String,
    pub subject: String,
}

impl Person {
    /// Their name in rules, headers and the log.
    pub fn user(&self) -> String {
        format!("{}:{}", self.provider, self.subject)
    }
}

/// What a block, an added group or a generation is recorded under. Its text is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name(String);

impl Name {
    /// `<provider id>:<subject>`, whatever the issuer, so that a block outlasts a provider's move
    /// to another address.
    pub fn user(user: &str) -> Self {
        Self(format!("user {user}"))
    }

    /// A person at an issuer that their provider no longer has, and may get back.
    pub fn at_issuer(person: &Person) -> Self {
        Self(format!("at {} {}", person.issuer, person.user()))
    }

    /// A local account, whatever its provider is called.
    pub fn account(id: &str) -> Self {
        Self(format!("account {id}"))
    }

    pub fn address(email: &Email) -> Self {
        Self(format!("address {}", email.key()))
    }

    /// Those for whom the local account at this address has a say.
    pub(super) fn tied_to(email: &Email) -> Self {
        Self(format!("tied {}", email.key()))
    }

    pub(super) fn from_stored(text: String) -> Self {
        Self(text)
    }

    pub fn as_user(&self) -> Option<&str> {
        self.0.strip_prefix("user ")
    }

    pub fn as_account(&self) -> Option<&str> {
        self.0.strip_prefix("account ")
    }

    pub fn as_address(&self) -> Option<&str> {
        self.0.strip_prefix("address ")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
