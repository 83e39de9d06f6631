//! What a grant holds.
//!
//! These types are a stored format: a field can be added with a default, but never renamed,
//! dropped or given another meaning. No token is stored, only its hash.

use serde::{Deserialize, Serialize};

use super::token::{Token, TokenKind};
use crate::admission::Restrictions;
use crate::clock::Time;
use crate::config::Config;
use crate::secret::same;
use crate::session::{Session, SessionScope};
use crate::store::Record;

#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    /// Names the grant in lists and logs. It is part of each token, and gives no access by itself.
    pub id: String,
    pub kind: Kind,
    /// What its owner or its client calls it.
    pub name: String,
    /// What it has kept of the session that made it. See `owner.rs`.
    pub owner: Session,
    pub restrictions: Restrictions,
    pub created: Time,
    pub expires: Time,
    /// In steps of a minute.
    pub last_used: Option<Time>,
    pub(super) secrets: Secrets,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Personal,
    Device,
    Mcp,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "lowercase")]
pub enum Secrets {
    Personal {
        hash: String,
    },
    /// The client has not exchanged its code yet.
    Code {
        hash: String,
        binding: CodeBinding,
    },
    Tokens(TokenHashes),
}

/// Who may exchange a code, and until when.
#[derive(Clone, Serialize, Deserialize)]
pub struct CodeBinding {
    pub client_id: String,
    /// These two are `None` for a terminal, whose code never leaves the gateway.
    pub redirect_uri: Option<String>,
    pub challenge: Option<String>,
    pub until: Time,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TokenHashes {
    pub client_id: String,
    /// The code that was exchanged and its PKCE challenge, so that a second use of it is noticed.
    pub code: String,
    pub challenge: Option<String>,
    /// The part that all refresh tokens of this grant share, so that every old one is recognised.
    pub family: String,
    pub refresh: String,
    /// The refresh token before that one, and when it was used.
    pub spent: Option<(String, Time)>,
    /// With the spent token, this gives the current tokens again.
    pub salt: String,
    /// The current access token and the one before it, each with its expiry.
    pub access: Vec<(String, Time)>,
}

impl Record for Grant {
    const PREFIX: &'static str = "grant:";
    const PURPOSE: &'static str = "grant";

    /// A code that is never exchanged ends with its binding, so the exchange indexes the grant again.
    fn expires(&self) -> Time {
        match &self.secrets {
            Secrets::Code { binding, .. } => self.expires.min(binding.until),
            _ => self.expires,
        }
    }

    /// Shortening `tokens.lifetime` affects the grants that exist.
    fn deadline(&self, config: &Config) -> Time {
        self.expires().min(self.created + config.grant_lifetime())
    }

    fn indexes(&self) -> Vec<String> {
        vec![index_of(Some(&self.user())), index_of(None)]
    }
}

/// The set that lists the grants of a user, or of everyone.
pub fn index_of(user: Option<&str>) -> String {
    user.map_or("grants".into(), |user| format!("grants:{}", SessionScope::User(user).name()))
}

impl Grant {
    pub fn user(&self) -> String {
        self.owner.identity.user()
    }

    /// Whether a request may come with this token.
    pub(super) fn opens_with(&self, token: &Token<'_>, now: Time) -> bool {
        match (&self.secrets, token.kind) {
            (Secrets::Personal { hash }, TokenKind::Personal) => same(hash, &token.hash),
            (Secrets::Tokens(hashes), TokenKind::Access) => hashes
                .access
                .iter()
                .any(|(hash, expires)| now < *expires && same(hash, &token.hash)),
            _ => false,
        }
    }
}
