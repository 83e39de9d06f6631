//! Who is calling, however they proved it.

use serde::{Deserialize, Serialize};

use crate::claims::Claims;
use crate::clock::Time;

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
        let known = self.email.as_ref().map(Email::as_str);
        known
            .or(self.username.as_deref())
            .or(self.name.as_deref())
            .map_or_else(|| self.user(), From::from)
    }
}

/// An address with exactly one `@`, so that everyone agrees on what its domain is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Email(String);

impl Email {
    pub fn parse(text: &str) -> Option<Self> {
        let (local, domain) = text.split_once('@')?;
        let plain = !text.chars().any(|c| c.is_whitespace() || c.is_control());
        let whole = !local.is_empty() && !domain.is_empty() && !domain.contains('@');
        (plain && whole && text.len() <= 254).then(|| Self(text.into()))
    }

    /// An address that someone typed, in lower case, if mail can go to it. Quotes, `%` and `!` are
    /// refused, since they can make a mail server deliver to another domain than the one shown.
    pub fn typed(text: &str) -> Option<Self> {
        let (local, domain) = text.trim().split_once('@')?;
        if domain.contains('%') {
            return None;
        }
        let Ok(url::Host::Domain(domain)) = url::Host::parse(domain) else {
            return None;
        };
        let made_of = |text: &str, signs: &[u8]| {
            text.split('.').all(|part| {
                !part.is_empty()
                    && part.bytes().all(|b| b.is_ascii_alphanumeric() || signs.contains(&b))
            })
        };
        let valid =
            local.len() <= 64 && made_of(local, b"#$&'*+-/=^_`{|}~") && made_of(&domain, b"-");
        if valid { Self::parse(&format!("{}@{domain}", local.to_ascii_lowercase())) } else { None }
    }

    /// `bo@example.com` for `bo+news@example.com`.
    pub fn without_tag(&self) -> Self {
        Self(format!("{}@{}", self.0.split(['+', '@']).next().unwrap_or_default(), self.domain()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn domain(&self) -> &str {
        self.0.rsplit('@').next().unwrap_or_default()
    }
}
