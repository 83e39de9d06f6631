//! What a session holds.
//!
//! These types are a stored format, in cookies and in stores alike: a field can be added with a
//! default, but never renamed, dropped or given another meaning.

use serde::{Deserialize, Serialize};

use super::device::Device;
use crate::claims::Claims;
use crate::clock::Time;
use crate::config::SessionConfig;
use crate::email::Email;
use crate::identity::Identity;
use crate::people::accounts::AccountBinding;
use crate::people::{ClaimsSource, Generation, KeptClaims, LatestClaims};
use crate::policy::Assurance;
use crate::secret::{Secret, digest};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub identity: Identity,
    pub created: Time,
    /// The last request, in coarse steps.
    pub seen: Time,
    pub expires: Time,
    /// Whether the cookie goes when the browser closes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub transient: bool,
    /// What the sign-in was asked to prove, whether or not it did.
    #[serde(default, skip_serializing_if = "is_default")]
    pub asked: Assurance,
    #[serde(rename = "grant", default, skip_serializing_if = "is_default")]
    pub provider_tokens: Option<ProviderTokens>,
    /// The first of the accounts that had a say in the sign-in.
    #[serde(default, skip_serializing_if = "is_default")]
    pub account: Option<AccountBinding>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_accounts: Vec<AccountBinding>,
    /// The user's addresses beside that of the identity. No rule or header reads them, but a block
    /// or a local account under one of them counts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_addresses: Vec<Email>,
    /// `None` in sessions from before this was recorded, and in a cookie without `accounts`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub generation: Option<Generation>,
    /// Kept only in a store, where sessions can be listed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub device: Option<Device>,
    /// Whether it began as a cookie session and moved to a store.
    #[serde(default, skip_serializing_if = "is_default")]
    pub adopted: bool,
    /// Whether its user has signed in again in that browser, so that it is about to end.
    #[serde(default, skip_serializing_if = "is_default")]
    pub replaced: bool,
}

/// What an OAuth provider issued for the session. It is stored under the name `grant`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ProviderTokens {
    pub provider: String,
    /// What `SignInMethod::issuer` gave at sign-in. `None` for a directory, and in sessions from
    /// before this was recorded.
    #[serde(default, skip_serializing_if = "is_default")]
    pub issuer: Option<String>,
    /// A hash of the provider's address, or of a directory's base. `None` in the oldest sessions.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fingerprint: Option<String>,
    /// The provider's own names for the user and for its session, as logout tokens give them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sub: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub sid: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub access_token: Option<Secret>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub id_token: Option<Secret>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub refresh: Option<Refresh>,
    /// `None` for a linked identity, and in sessions from before this was recorded.
    #[serde(default, skip_serializing_if = "is_default")]
    pub kept: Option<KeptClaims>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refresh {
    pub token: Secret,
    /// When the next refresh should happen.
    pub due: Time,
    /// Until when the provider vouched for the claims.
    pub valid_until: Time,
    /// How many refreshes there have been.
    #[serde(rename = "generation")]
    pub count: u32,
    #[serde(flatten)]
    pub sources: ClaimSources,
}

/// Where the claims came from, for a refresh that brings no new ID token.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClaimSources {
    /// The top-level claims that came from elsewhere than the ID token, and so are renewed without one.
    pub fetched: Vec<String>,
    /// What the ID token added to those claims or to the groups. It must outlast their renewal.
    #[serde(default, skip_serializing_if = "is_default")]
    pub from_id_token: Claims,
}

/// Sessions that end together.
#[derive(Clone, Copy)]
pub enum SessionScope<'a> {
    User(&'a str),
    Subject { provider: &'a str, sub: &'a str },
    ProviderSession { provider: &'a str, sid: &'a str },
}

impl SessionScope<'_> {
    /// Short whatever a provider sends, and safe to use as a store's key.
    pub fn name(self) -> String {
        match self {
            Self::User(user) => digest(format!("user {user}")),
            Self::Subject { provider, sub } => digest(format!("sub {provider} {sub}")),
            Self::ProviderSession { provider, sid } => digest(format!("sid {provider} {sid}")),
        }
    }
}

impl Session {
    pub fn refresh(&self) -> Option<&Refresh> {
        self.provider_tokens.as_ref()?.refresh.as_ref()
    }

    /// When the session ends if its last activity was at `seen`. The limits of the config in force
    /// count too, so that shortening one affects existing sessions.
    pub fn deadline(&self, limits: &SessionConfig, seen: Time) -> Time {
        self.expires.min(self.created + limits.lifetime).min(seen + limits.idle_timeout)
    }

    pub fn addresses(&self) -> impl Iterator<Item = &Email> {
        self.identity.email.iter().chain(&self.other_addresses)
    }

    pub fn accounts(&self) -> impl Iterator<Item = &AccountBinding> {
        self.account.iter().chain(&self.other_accounts)
    }

    pub fn set_accounts(&mut self, accounts: impl IntoIterator<Item = AccountBinding>) {
        let mut accounts = accounts.into_iter();
        self.account = accounts.next();
        self.other_accounts = accounts.collect();
    }

    /// Which of its provider's claims it has kept, if it has recorded that.
    pub fn kept_claims(&self) -> Option<&KeptClaims> {
        self.provider_tokens.as_ref()?.kept.as_ref()
    }

    /// What its provider has said of the user, without any token.
    pub fn claims(&self, vouched_at: Time) -> LatestClaims {
        let source = self.provider_tokens.as_ref().map(|tokens| ClaimsSource {
            provider: tokens.provider.clone(),
            issuer: tokens.issuer.clone(),
            fingerprint: tokens.fingerprint.clone(),
            kept: tokens.kept.clone(),
        });
        LatestClaims {
            identity: self.identity.clone(),
            created: self.created,
            expires: self.expires,
            vouched_at,
            source,
        }
    }

    pub fn refresh_count(&self) -> u32 {
        self.refresh().map_or(0, |refresh| refresh.count)
    }

    /// The names of the scopes that this session shares with others.
    pub fn shared_scopes(&self) -> Vec<String> {
        let mut names = vec![SessionScope::User(&self.identity.user()).name()];
        if let Some(ProviderTokens { provider, sub, sid, .. }) = &self.provider_tokens {
            names.extend(sub.as_deref().map(|sub| SessionScope::Subject { provider, sub }.name()));
            names.extend(
                sid.as_deref().map(|sid| SessionScope::ProviderSession { provider, sid }.name()),
            );
        }
        names
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
