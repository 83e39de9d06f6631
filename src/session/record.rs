//! What a session holds.
//!
//! These types are a stored format, in cookies and in stores alike: a field can be added with a
//! default, but never renamed, dropped or given another meaning.

use serde::{Deserialize, Serialize};

use super::device::Device;
use super::kept_claims::KeptClaims;
use crate::claims::Claims;
use crate::clock::Time;
use crate::config::{Config, OAuthConfig, SessionConfig};
use crate::identity::Identity;
use crate::people::accounts::AccountBinding;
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
    /// [`OAuthConfig::fingerprint`] at sign-in. `None` in sessions from before this was recorded.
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
    pub generation: u32,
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

    /// The settings of the OAuth provider that vouches for this session. `None` for a linked
    /// identity, whose account does.
    pub fn provider<'c>(&self, config: &'c Config) -> Option<&'c OAuthConfig> {
        match (&self.provider_tokens, &self.account) {
            (Some(tokens), None) => {
                config.provider(&tokens.provider)?.oauth().map(|oauth| &**oauth)
            }
            _ => None,
        }
    }

    /// How long the session outlives its claims while its provider is down.
    pub fn outage_grace(&self, config: &Config) -> Option<std::time::Duration> {
        let ldap = config.ldap().filter(|(id, _)| *id == self.identity.provider);
        ldap.map(|(_, ldap)| ldap.outage_grace)
            .or_else(|| Some(self.provider(config)?.outage_grace))
    }

    /// Taking a provider out of the config ends its sessions, as does putting another under its id,
    /// or taking an address off the list for email links.
    pub fn is_configured(&self, config: &Config) -> bool {
        let identity = &self.identity;
        if let Some((id, links)) = config.email_link()
            && id == identity.provider
        {
            return identity.email.as_ref().is_some_and(|email| links.admits(email));
        }
        let has_its_issuer = |tokens: &ProviderTokens| {
            if let Some((_, ldap)) = config.ldap().filter(|(id, _)| *id == tokens.provider) {
                return tokens.fingerprint == Some(ldap.fingerprint());
            }
            let oauth = config.provider(&tokens.provider).and_then(|provider| provider.oauth());
            oauth.is_some_and(|oauth| {
                tokens.fingerprint.as_ref().is_none_or(|then| *then == oauth.fingerprint())
            })
        };
        config.provider(&identity.provider).is_some()
            && self.provider_tokens.as_ref().is_none_or(has_its_issuer)
    }

    pub fn generation(&self) -> u32 {
        self.refresh().map_or(0, |refresh| refresh.generation)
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
