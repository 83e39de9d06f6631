//! The questions that are put to an LDAP server.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, LdapError, Scope, SearchEntry, ldap_escape};
use tokio::task::JoinHandle;
use webauthn_rs::prelude::Uuid;

use crate::config::{LdapConfig, LdapSchema};
use crate::email::Email;

/// With more, the sign-in fails. Leaving some out could get a user past a `not` rule.
const MAX_GROUPS: usize = 2000;
const MEMBERS_IN_ONE_FILTER: usize = 50;
/// Result codes of RFC 4511 that say "not with this password": a constraint such as a lockout,
/// inappropriate authentication, invalid credentials, insufficient rights, unwilling to perform.
const REFUSALS: [u32; 5] = [19, 48, 49, 50, 53];

pub struct Connection<'c> {
    config: &'c LdapConfig,
    ldap: Ldap,
    driver: JoinHandle<()>,
}

/// A user's entry.
pub struct Entry {
    pub dn: String,
    pub subject: String,
    /// The first is the user name that apps are given. A group can name the user by any of them.
    pub usernames: Vec<String>,
    /// The first is the user's address. The server chooses the order.
    pub emails: Vec<Email>,
    pub name: Option<String>,
}

impl<'c> Connection<'c> {
    pub async fn open(config: &'c LdapConfig) -> Result<Self, String> {
        let mut settings = LdapConnSettings::new().set_starttls(config.starttls);
        if config.starttls || config.url.scheme() == "ldaps" {
            settings =
                settings.set_config(Arc::new(crate::tls::client(&config.ca).with_no_client_auth()));
        }
        let (driver, ldap) = LdapConnAsync::from_url_with_settings(settings, &config.url)
            .await
            .map_err(during("connecting"))?;
        let driver = tokio::spawn(async move { drop(driver.drive().await) });
        let mut connection = Self { config, ldap, driver };
        connection.bind_for_searching().await?;
        Ok(connection)
    }

    pub async fn bind_for_searching(&mut self) -> Result<(), String> {
        let (dn, password) =
            self.config.bind.as_ref().map_or(("", ""), |(dn, password)| (dn, password.expose()));
        self.ldap
            .simple_bind(dn, password)
            .await
            .and_then(|result| result.success())
            .map(drop)
            .map_err(during("signing in as `bind_dn`"))
    }

    /// Afterwards the connection is no longer bound for searching.
    pub async fn is_password_of(&mut self, user: &Entry, password: &str) -> Result<bool, String> {
        // A server takes a bind with an empty password for an anonymous one, and reports success.
        if password.is_empty() || user.dn.is_empty() {
            return Ok(false);
        }
        match self.ldap.simple_bind(&user.dn, password).await.and_then(|result| result.success()) {
            Ok(_) => Ok(true),
            Err(LdapError::LdapResult { result }) if REFUSALS.contains(&result.rc) => Ok(false),
            Err(error) => Err(during("checking a password")(error)),
        }
    }

    pub async fn read_base(&mut self) -> Result<(), String> {
        let config = self.config;
        for dn in [&config.base_dn, &config.group_base_dn] {
            if self.search(dn, Scope::Base, "(objectClass=*)", &["1.1"]).await?.is_empty() {
                return Err(format!("{dn} cannot be read"));
            }
        }
        Ok(())
    }

    /// `None` unless exactly one entry matches.
    pub async fn user(&mut self, login: &str) -> Result<Option<Entry>, String> {
        let config = self.config;
        let (id, username) = match config.schema {
            LdapSchema::Openldap => ("entryUUID", "uid"),
            LdapSchema::ActiveDirectory => ("objectGUID", "sAMAccountName"),
        };
        let wanted = [id, username, "mail", "displayName", "cn"];
        let found = self
            .search(&config.base_dn, Scope::Subtree, &config.filter_for(login), &wanted)
            .await?;
        let [entry] = &found[..] else {
            if let Some(first) = found.first() {
                tracing::warn!(
                    dn = first.dn,
                    "several LDAP entries match one login, so none can sign in with it"
                );
            }
            return Ok(None);
        };
        let text =
            |name| values(entry, name).find_map(|value| String::from_utf8(value.into()).ok());
        let subject = match config.schema {
            LdapSchema::Openldap => text(id).filter(|id| !id.is_empty()),
            LdapSchema::ActiveDirectory => values(entry, id)
                .find_map(|bytes| Uuid::from_slice_le(bytes).ok())
                .map(|id| id.to_string()),
        };
        Ok(Some(Entry {
            subject: subject.ok_or_else(|| {
                format!("a user's entry shows no {id}; check `schema`, and what `bind_dn` may read")
            })?,
            dn: entry.dn.clone(),
            usernames: values(entry, username)
                .filter_map(|value| String::from_utf8(value.into()).ok())
                .collect(),
            emails: values(entry, "mail")
                .filter_map(|value| Email::parse(str::from_utf8(value).ok()?.trim()))
                .collect(),
            name: text("displayName").or_else(|| text("cn")),
        }))
    }

    /// The `cn` of each group that names the user, or names such a group.
    pub async fn groups_of(&mut self, user: &Entry) -> Result<Vec<String>, String> {
        let config = self.config;
        let names_member = |dn: &str| format!("(member={0})(uniqueMember={0})", ldap_escape(dn));

        let mut filters = vec![names_member(&user.dn)];
        if config.schema == LdapSchema::Openldap {
            filters.extend(
                user.usernames.iter().map(|uid| format!("(memberUid={})", ldap_escape(uid))),
            );
        }
        let (mut seen, mut names) = (HashSet::new(), BTreeSet::new());
        while !filters.is_empty() {
            let filter = format!(
                "(|{})",
                filters.split_off(filters.len().saturating_sub(MEMBERS_IN_ONE_FILTER)).concat()
            );
            for group in
                self.search(&config.group_base_dn, Scope::Subtree, &filter, &["cn"]).await?
            {
                // Groups can name each other in a circle.
                if seen.insert(group.dn.to_lowercase()) {
                    filters.push(names_member(&group.dn));
                    names.extend(
                        values(&group, "cn").filter_map(|name| String::from_utf8(name.into()).ok()),
                    );
                }
            }
            if seen.len() > MAX_GROUPS {
                return Err(format!("a user is in more than {MAX_GROUPS} groups"));
            }
        }
        Ok(names.into_iter().collect())
    }

    /// An answer that the server has cut short is an error.
    async fn search(
        &mut self,
        base: &str,
        scope: Scope,
        filter: &str,
        attributes: &[&str],
    ) -> Result<Vec<SearchEntry>, String> {
        let found = self
            .ldap
            .search(base, scope, filter, attributes)
            .await
            .and_then(|result| result.success());
        let entries = found.map_err(during("searching"))?.0;
        Ok(entries
            .into_iter()
            .filter(|entry| !entry.is_ref() && !entry.is_intermediate())
            .map(SearchEntry::construct)
            .collect())
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// Servers choose the case of an attribute's name, and ldap3 sorts values by whether they are UTF-8.
fn values<'e>(entry: &'e SearchEntry, name: &'e str) -> impl Iterator<Item = &'e [u8]> {
    let texts = entry
        .attrs
        .iter()
        .filter(move |(own, _)| own.eq_ignore_ascii_case(name))
        .flat_map(|(_, values)| values);
    let bytes = entry
        .bin_attrs
        .iter()
        .filter(move |(own, _)| own.eq_ignore_ascii_case(name))
        .flat_map(|(_, values)| values);
    texts.map(String::as_bytes).chain(bytes.map(Vec::as_slice))
}

fn during(step: &str) -> impl Fn(LdapError) -> String {
    move |error| format!("{step} failed: {error}")
}
