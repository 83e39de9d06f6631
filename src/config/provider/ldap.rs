//! A provider with `type: ldap`.

use std::str::FromStr;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use schemars::JsonSchema;
use serde::Deserialize;
use url::{Host, Url};

use crate::config::checker::Checker;
use crate::config::values::{SecretSource, Span};
use crate::config::yaml::{At, Parsed, Place};
use crate::secret::{Secret, digest};

const LOGIN: &str = "{login}";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LdapFile {
    /// The directory: `ldaps://…` or `ldap://…`.
    url: Option<Parsed<DirectoryUrl>>,
    /// A PEM file with more certificate authorities to trust.
    ca: Option<At<String>>,
    /// The entry that Doorward searches as. Default: it searches anonymously.
    bind_dn: Option<String>,
    /// That entry's password.
    bind_password: Option<SecretSource>,
    /// Where users are searched for.
    base_dn: Option<String>,
    /// Where groups are searched for. Default: `base_dn`.
    group_base_dn: Option<String>,
    /// Finds the user's entry, with `{login}` for what was typed. Default: the schema's.
    user_filter: Option<At<String>>,
    /// Which attributes the directory has. Default: `openldap`.
    schema: Option<LdapSchema>,
    /// How often the directory is asked about a signed-in user. Default: `5m`.
    refresh_interval: Option<Parsed<Span>>,
    /// How much longer a session lasts while the directory is down. Default: `15m`.
    outage_grace: Option<Parsed<Span>>,
    /// Let its users have passkeys. It needs `accounts`. Default: `false`.
    pub passkeys: Option<At<bool>>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LdapSchema {
    #[default]
    Openldap,
    ActiveDirectory,
}

struct DirectoryUrl(Url);

impl FromStr for DirectoryUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(text)
            .ok()
            .filter(|url| matches!(url.scheme(), "ldap" | "ldaps"))
            .ok_or("expected a `url` like ldaps://ldap.example.com")?;
        let is_bare = url.username().is_empty()
            && url.password().is_none()
            && matches!(&url[url::Position::BeforePath..], "" | "/");
        if is_bare && url.has_host() {
            Ok(Self(url))
        } else {
            Err("expected only a host and a port, like ldaps://ldap.example.com")
        }
    }
}

pub struct LdapConfig {
    pub url: Url,
    pub starttls: bool,
    pub ca: Vec<CertificateDer<'static>>,
    /// The name and password to search with. `None` to search anonymously.
    pub bind: Option<(String, Secret)>,
    pub base_dn: String,
    pub group_base_dn: String,
    /// With `{login}` in it.
    pub user_filter: String,
    pub schema: LdapSchema,
    pub refresh_interval: Duration,
    pub outage_grace: Duration,
    pub passkeys: bool,
}

impl LdapConfig {
    pub(super) fn check(file: LdapFile, place: Place, checker: &mut Checker) -> Option<Self> {
        let mut refuse = |message: &str| {
            if checker.is_whole(place) {
                checker.error(place, message);
            }
            None
        };
        let Some(DirectoryUrl(url)) = file.url.map(|url| url.0) else {
            return refuse("this needs a `url` like ldaps://ldap.example.com");
        };
        let Some(base_dn) = file.base_dn else {
            return refuse("`base_dn` is missing here; add it, like dc=example,dc=com");
        };
        if file.bind_dn.is_some() != file.bind_password.is_some() {
            return refuse(
                "`bind_dn` and `bind_password` go together; give both, or neither to search anonymously",
            );
        }
        let schema = file.schema.unwrap_or_default();
        let config = Self {
            starttls: url.scheme() == "ldap" && (file.ca.is_some() || !is_loopback(&url)),
            ca: file.ca.map_or(Vec::new(), |path| checker.certificates(&path)),
            bind: match file.bind_dn.zip(file.bind_password) {
                Some((dn, password)) => Some((dn, checker.secret(password)?)),
                None => None,
            },
            group_base_dn: file.group_base_dn.unwrap_or_else(|| base_dn.clone()),
            user_filter: file
                .user_filter
                .as_ref()
                .map_or(schema.user_filter().into(), |filter| filter.value.clone()),
            refresh_interval: Span::or_secs(file.refresh_interval, 300),
            outage_grace: Span::or_secs(file.outage_grace, 900),
            passkeys: file.passkeys.is_some_and(|on| on.value),
            url,
            base_dn,
            schema,
        };
        if let Some(filter) = file.user_filter.filter(|filter| {
            !filter.contains(LOGIN) || ldap3::parse_filter(config.filter_for("a")).is_err()
        }) {
            checker.error(
                filter.place,
                "expected an LDAP filter with {login} in it, like (uid={login})",
            );
        }
        Some(config)
    }

    pub fn filter_for(&self, login: &str) -> String {
        self.user_filter.replace(LOGIN, &ldap3::ldap_escape(login))
    }

    /// Changes when the id is given to another directory. A new address alone does not change it.
    pub fn fingerprint(&self) -> String {
        digest(format!("ldap {}", self.base_dn.to_lowercase()))[..8].into()
    }
}

impl LdapSchema {
    fn user_filter(self) -> &'static str {
        match self {
            Self::Openldap => "(|(uid={login})(mail={login}))",
            // The last part leaves out accounts that are disabled.
            Self::ActiveDirectory => {
                "(&(objectClass=user)(|(sAMAccountName={login})(userPrincipalName={login})(mail={login}))(!(userAccountControl:1.2.840.113556.1.4.803:=2)))"
            }
        }
    }
}

fn is_loopback(url: &Url) -> bool {
    match Host::parse(url.host_str().unwrap_or_default()) {
        Ok(Host::Domain(name)) => name == "localhost",
        Ok(Host::Ipv4(address)) => address.is_loopback(),
        Ok(Host::Ipv6(address)) => address.is_loopback(),
        Err(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::ldap_at;

    #[test]
    fn passwords_leave_the_machine_only_encrypted() {
        for (url, starttls) in [
            ("ldap://ldap.example.com", true),
            ("ldap://10.0.0.1", true),
            ("ldap://other.localhost", true),
            ("ldap://127.0.0.1", false),
            ("ldaps://ldap.example.com", false),
        ] {
            assert_eq!(ldap_at(url).starttls, starttls, "{url}");
        }
    }
}
