//! `providers`: the ways to sign in.

mod file;
mod ldap;
mod local;
mod oauth;
mod presets;
mod protocol;
mod signing_key;

use super::api_keys::API_KEY_PROVIDER;
use super::checker::Checker;
use super::yaml::{At, Parsed, Place};
use file::Type;
pub use file::{AssertionAudience, CharacterClass, LdapSchema, ProviderFile};
pub use ldap::LdapConfig;
pub use local::{EmailLinkConfig, PasswordRules};
pub use oauth::{ClientAuth, OAuthConfig, Site};
pub use protocol::{Endpoints, Flavor, OpenId};
pub use signing_key::SigningKey;

pub struct ProviderConfig {
    pub id: String,
    pub name: String,
    pub kind: ProviderKind,
}

pub enum ProviderKind {
    OAuth(std::sync::Arc<OAuthConfig>),
    EmailLink(EmailLinkConfig),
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
            checker.error(file.id.place, "this id is kept for API keys; choose another");
        } else if ids.contains(&id) {
            checker.error(
                file.id.place,
                format!("two providers have the id `{id}`; give each its own"),
            );
        }
        ids.push(id);
        file.refuse_foreign_keys(place, checker);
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
    let (id, name) = (file.id().to_owned(), file.name.clone());
    let (usual_name, kind) = match file.r#type {
        Type::EmailLink => {
            if !site.has_mail {
                checker.error(place, "email links need a mail server; add `mail`");
            }
            (Some("email"), ProviderKind::EmailLink(EmailLinkConfig::check(file, place, checker)))
        }
        Type::Password => {
            if !site.has_accounts {
                checker.error(
                    place,
                    "passwords need a database; add `accounts: { database: sqlite:doorward.db }`",
                );
            }
            check_passkeys(&file, site, checker);
            (Some("password"), ProviderKind::Password(PasswordRules::check(file, checker)))
        }
        Type::Ldap => {
            check_passkeys(&file, site, checker);
            (Some("directory"), ProviderKind::Ldap(LdapConfig::check(file, place, checker)?.into()))
        }
        _ if matches!(file.url, Some(Parsed(file::ServerUrl::Ldap(_)))) => {
            checker.error(place, "expected a `url` that starts with https:// or http://");
            return None;
        }
        _ => {
            let preset = presets::of(&file)
                .map_err(|(at, message)| checker.error(at.unwrap_or(place), message))
                .ok()?;
            (
                preset.name,
                ProviderKind::OAuth(OAuthConfig::check(file, preset, place, site, checker)?.into()),
            )
        }
    };
    Some(ProviderConfig {
        name: name.unwrap_or_else(|| usual_name.unwrap_or(&id).into()),
        id,
        kind,
    })
}

fn check_passkeys(file: &ProviderFile, site: &Site<'_>, checker: &mut Checker) {
    let Some(passkeys) = file.passkeys.as_ref().filter(|on| on.value) else { return };
    let origin = site.public_url;
    let has_name =
        origin.host.parse::<std::net::IpAddr>().is_err() && !origin.host.starts_with('[');
    let is_secure = origin.scheme == crate::request::Scheme::Https || origin.is_loopback();
    if !(has_name && is_secure) {
        checker.error(passkeys.place, "browsers offer passkeys only on a host name under https, or on localhost; change `public_url`");
    }
    if !site.has_accounts && !file.is_password() {
        checker.error(
            passkeys.place,
            "passkeys need a database; add `accounts: { database: sqlite:doorward.db }`",
        );
    }
}
