//! A local user, or the second factors of a directory's user.

use serde::{Deserialize, Serialize};

use super::passkey::Passkey;
use super::totp::Totp;
use crate::claims::standard_claims;
use crate::clock::Time;
use crate::email::Email;
use crate::identity::Identity;
use crate::secret::{Secret, hex, random};

#[derive(Clone, Default)]
pub struct Account {
    /// Random, so that whoever gets an address or name later is another user.
    pub id: String,
    pub email: Option<Email>,
    pub username: Option<String>,
    pub name: Option<String>,
    pub password_hash: Option<Secret>,
    pub groups: Vec<String>,
    pub disabled: bool,
    /// Raising this ends every session, on any store, and every link to reset the password.
    pub epoch: i64,
    pub totp: Option<Totp>,
    pub passkeys: Vec<Passkey>,
    pub setup_link: Option<SetupLink>,
    pub created: Time,
    pub last_sign_in: Option<Time>,
    /// For a directory's user, the id of their entry. Such an account holds only second factors, and
    /// its `username` is the name under which the entry is found.
    pub directory_subject: Option<String>,
}

/// The link with which the user chooses a way to sign in. It is a stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct SetupLink {
    pub(super) hash: String,
    pub(super) until: Time,
    /// Choosing a way to sign in raises the account's epoch, which uses the link up.
    pub(super) epoch: i64,
}

/// Binds a session or a cookie to an account as it was at one epoch. It is part of their stored formats.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccountBinding {
    pub id: String,
    pub epoch: i64,
}

impl AccountBinding {
    /// Whether the account is enabled, and has not ended its sessions since the binding was made.
    pub fn is_current(&self, account: &Account) -> bool {
        account.id == self.id && account.epoch == self.epoch && !account.disabled
    }
}

impl Account {
    pub fn binding(&self) -> AccountBinding {
        AccountBinding { id: self.id.clone(), epoch: self.epoch }
    }

    pub fn new(now: Time) -> Self {
        Self { id: hex(&random::<16>()), created: now, ..Self::default() }
    }

    pub fn identity(&self, provider: &str) -> Identity {
        Identity {
            provider: provider.into(),
            subject: self.id.clone(),
            email: self.email.clone(),
            name: self.name.clone(),
            username: self.username.clone(),
            groups: self.groups.clone(),
            claims: standard_claims(
                &self.id,
                self.email.as_ref(),
                self.name.as_deref(),
                self.username.as_deref(),
            ),
            ..Identity::default()
        }
    }

    /// What its user types to sign in.
    pub fn login(&self) -> String {
        let email = self.email.as_ref().map(Email::to_string);
        email.or(self.username.clone()).unwrap_or_else(|| self.id.clone())
    }

    pub fn is_local(&self) -> bool {
        self.directory_subject.is_none()
    }

    /// `None` without an authenticator app.
    pub fn recovery_codes_left(&self) -> Option<usize> {
        self.totp.as_ref().map(Totp::recovery_codes_left)
    }

    /// Whether a password, an email link or a linked identity needs a second step.
    pub fn has_second_factor(&self) -> bool {
        self.totp.is_some() || !self.passkeys.is_empty()
    }

    /// Whether it can be entered without a mail or a linked identity.
    pub fn has_way_in(&self) -> bool {
        self.password_hash.is_some() || !self.passkeys.is_empty() || !self.is_local()
    }

    /// Whether nobody has taken it up yet, as after an invitation that is not answered.
    pub fn is_unclaimed(&self) -> bool {
        !self.has_way_in() && self.last_sign_in.is_none()
    }

    /// What it signs in with, as listings name it.
    pub fn factors(&self) -> Vec<&'static str> {
        let all = [
            ("password", self.password_hash.is_some()),
            ("passkey", !self.passkeys.is_empty()),
            ("totp", self.totp.is_some()),
        ];
        all.into_iter().filter_map(|(name, has)| has.then_some(name)).collect()
    }

    pub fn add_passkey(&mut self, passkey: Passkey) {
        self.passkeys.retain(|known| known.id() != passkey.id());
        self.passkeys.push(passkey);
        self.epoch += 1;
    }

    pub fn set_totp(&mut self, totp: Option<Totp>) {
        self.totp = totp;
        self.epoch += 1;
    }

    pub fn set_password(&mut self, hash: Secret) {
        self.password_hash = Some(hash);
        self.epoch += 1;
    }
}

/// An address or user name as it is stored, if the text can be one.
pub fn login_name(text: &str) -> Option<String> {
    Email::typed(text).map(|email| email.key()).or_else(|| username(text))
}

/// It has no `@`, so that it cannot be taken for another account's address.
pub fn username(text: &str) -> Option<String> {
    let text = text.trim().to_lowercase();
    let plain = text.chars().all(|c| c.is_alphanumeric() || "._-".contains(c));
    (plain && (1..=64).contains(&text.chars().count())).then_some(text)
}

/// A person's name or a group, trimmed.
pub fn plain_text(text: &str) -> Option<String> {
    let text = text.trim();
    ((1..=200).contains(&text.chars().count()) && !text.contains(char::is_control))
        .then(|| text.into())
}
