//! Who is calling, however they proved it.

use serde::{Deserialize, Serialize};

use crate::claims::Claims;
use crate::clock::Time;
use crate::email::Email;

/// Part of every stored session: a field can be added with a default, never renamed or dropped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub provider: String,
    pub subject: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub email: Option<Email>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<String>,
    #[serde(default, skip_serializing_if = "Claims::is_empty")]
    pub claims: Claims,
    /// When the person last proved who they are. Unknown for callers that never sign in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signed_in: Option<Time>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub mfa: bool,
}

impl Identity {
    /// Unique across providers, since a provider's id holds no colon.
    pub fn user(&self) -> String {
        format!("{}:{}", self.provider, self.subject)
    }

    pub fn is_user(&self, user: &str) -> bool {
        user.split_once(':') == Some((&self.provider, &self.subject))
    }

    /// What a person would recognise as their account.
    pub fn label(&self) -> String {
        let email = self.email.as_ref().map(Email::to_string);
        email.or(self.username.clone()).or(self.name.clone()).unwrap_or_else(|| self.user())
    }
}
