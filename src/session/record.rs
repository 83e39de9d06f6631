//! What a session holds.
//!
//! These types are a stored format, in cookies and in stores alike: a field can be added with a
//! default, but never renamed, dropped or given another meaning.

use serde::{Deserialize, Serialize};

use super::device::Device;
use super::kept_claims::KeptClaims;
use crate::accounts::AccountBinding;
use crate::clock::Time;
use crate::config::{Config, OAuthConfig, SessionConfig};
use crate::identity::Identity;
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
    #[serde(default, skip_serializing_if = "is_default")]
    pub grant: Option<ProviderTokens>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub account: Option<AccountBinding>,
    /// Kept only in a store, where sessions can be listed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub device: Option<Device>,
    /// Whether it began as a cookie session and moved to a store.
    #[serde(default, skip_serializing_if = "is_default")]
    pub adopted: bool,
}

/// What an OAuth provider issued for the session. It is stored under the name `grant`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ProviderTokens {
    pub provider: String,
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
    pub generation: u32,
    /// The claims that came from elsewhere than the ID token, and so are renewed without one.
    pub fetched: Vec<String>,
}

/// Sessions that end together.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    User(&'a str),
    Subject { provider: &'a str, sub: &'a str },
    ProviderSession { provider: &'a str, sid: &'a str },
}

impl Scope<'_> {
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
        self.grant.as_ref()?.refresh.as_ref()
    }

    /// When the session ends if its last activity was at `seen`. The limits of the config in force
    /// count too, so that shortening one affects existing sessions.
    pub fn deadline(&self, limits: &SessionConfig, seen: Time) -> Time {
        self.expires.min(self.created + limits.lifetime).min(seen + limits.idle_timeout)
    }

    /// The settings of the OAuth provider that vouches for this session. `None` for a linked
    /// identity, whose account does.
    pub fn provider<'c>(&self, config: &'c Config) -> Option<&'c OAuthConfig> {
        match (&self.grant, &self.account) {
            (Some(tokens), None) => {
                config.provider(&tokens.provider)?.oauth().map(|oauth| &**oauth)
            }
            _ => None,
        }
    }

    pub fn generation(&self) -> u32 {
        self.refresh().map_or(0, |refresh| refresh.generation)
    }

    /// The names of the scopes that this session shares with others.
    pub fn shared_scopes(&self) -> Vec<String> {
        let mut names = vec![Scope::User(&self.identity.user()).name()];
        if let Some(ProviderTokens { provider, sub, sid, .. }) = &self.grant {
            names.extend(sub.as_deref().map(|sub| Scope::Subject { provider, sub }.name()));
            names.extend(sid.as_deref().map(|sid| Scope::ProviderSession { provider, sid }.name()));
        }
        names
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
