//! `providers`: the ways to sign in.

mod email_link;
mod file;
mod ldap;
mod oauth;
mod oauth_file;
mod openings;
mod password;
mod presets;
mod protocol;
mod signing_key;
mod types;

use super::api_keys::API_KEY_PROVIDER;
use super::checker::Checker;
use super::yaml::{At, Place};
pub use email_link::EmailLinkConfig;
use file::OwnKeys;
pub use file::ProviderFile;
pub use ldap::{LdapConfig, LdapSchema};
pub use oauth::{ClientAuth, OAuthConfig, Site};
pub use oauth_file::AssertionAudience;
pub use password::{CharacterClass, PasswordRules};
pub use protocol::{Endpoints, Flavor, OpenId};
pub use signing_key::SigningKey;

pub struct ProviderConfig {
    pub id: String,
    pub name: String,
    pub kind: ProviderKind,
}

pub enum ProviderKind {
    OAuth(std::sync::Arc<OAuthConfig>),
    EmailLink(std::sync::Arc<EmailLinkConfig>),
    Password(PasswordRules),
    Ldap(std::sync::Arc<LdapConfig>),
}

impl ProviderConfig {
    pub fn oauth(&self) -> Option<&std::sync::Arc<OAuthConfig>> {
        match &self.kind {
            ProviderKind::OAuth(config) => Some(config),
            _ => None,
        }
    }
}

pub fn check_providers(
    files: Vec<At<ProviderFile>>,
    site: &Site<'_>,
    checker: &mut Checker,
) -> Vec<ProviderConfig> {
    let mut ids = Vec::new();
    let mut providers = Vec::new();
    for At { place, value: file } in files {
        let id = file.id().to_owned();
        if id == API_KEY_PROVIDER {
            checker.error(file.common.id.place, "this id is kept for API keys; choose another");
        } else if ids.contains(&id) {
            checker.error(
                file.common.id.place,
                format!("two providers have the id `{id}`; give each its own"),
            );
        }
        ids.push(id);
        let Some(provider) = check_provider(file, place, site, checker) else { continue };
        // RFC 9700 §4.4.2: the callback is what tells one provider's answer from another's.
        let callback = |provider: &ProviderConfig| {
            provider.oauth().map(|oauth| oauth.redirect_url.path().to_owned())
        };
        if providers.iter().any(|other: &ProviderConfig| {
            other.id != provider.id
                && callback(other).is_some()
                && callback(other) == callback(&provider)
        }) {
            checker.error(
                place,
                "another provider has this callback; give each its own `redirect_url`",
            );
        }
        let same_kind = |other: &ProviderConfig| {
            std::mem::discriminant(&other.kind) == std::mem::discriminant(&provider.kind)
        };
        if provider.oauth().is_none() && providers.iter().any(same_kind) {
            checker.error(place, "there can be only one provider of this type");
        }
        providers.push(provider);
    }
    providers
}

fn check_provider(
    file: ProviderFile,
    place: Place,
    site: &Site<'_>,
    checker: &mut Checker,
) -> Option<ProviderConfig> {
    let id = file.id().to_owned();
    let (usual_name, kind) = match file.own {
        OwnKeys::EmailLink(keys) => {
            if !site.has_mail {
                checker.error(place, "email links need a mail server; add `mail`");
            }
            (
                Some("email"),
                ProviderKind::EmailLink(EmailLinkConfig::check(keys, place, checker).into()),
            )
        }
        OwnKeys::Password(keys) => {
            if !site.has_accounts {
                checker.error(
                    place,
                    "passwords need a database; add `accounts: { database: sqlite:doorward.db }`",
                );
            }
            check_passkeys(keys.passkeys.as_ref(), site, checker);
            (Some("password"), ProviderKind::Password(PasswordRules::check(keys, checker)))
        }
        OwnKeys::Ldap(keys) => {
            check_passkeys(keys.passkeys.as_ref(), site, checker);
            if let Some(passkeys) =
                keys.passkeys.as_ref().filter(|on| on.value && !site.has_accounts)
            {
                checker.error(
                    passkeys.place,
                    "passkeys need a database; add `accounts: { database: sqlite:doorward.db }`",
                );
            }
            (
                Some("directory"),
                ProviderKind::Ldap(LdapConfig::check(*keys, place, checker)?.into()),
            )
        }
        OwnKeys::OAuth(keys) => {
            oauth_file::refuse_keys_of_other_presets(file.common.r#type, place, checker);
            let preset = presets::of(file.common.r#type, &keys)
                .map_err(|(at, message)| checker.error(at.unwrap_or(place), message))
                .ok()?;
            (
                preset.name,
                ProviderKind::OAuth(
                    OAuthConfig::check(&id, *keys, preset, place, site, checker)?.into(),
                ),
            )
        }
    };
    Some(ProviderConfig {
        name: file.common.name.unwrap_or_else(|| usual_name.unwrap_or(&id).into()),
        id,
        kind,
    })
}

fn check_passkeys(passkeys: Option<&At<bool>>, site: &Site<'_>, checker: &mut Checker) {
    let Some(passkeys) = passkeys.filter(|on| on.value) else { return };
    let origin = site.public_url;
    let has_name =
        origin.host.parse::<std::net::IpAddr>().is_err() && !origin.host.starts_with('[');
    let is_secure = origin.scheme == crate::request::Scheme::Https || origin.is_loopback();
    if !(has_name && is_secure) {
        checker.error(passkeys.place, "browsers offer passkeys only on a host name under https, or on localhost; change `public_url`");
    }
}
