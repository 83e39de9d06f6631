//! oauth2-proxy's settings, from its flags, then its variables, then its file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::options;
use crate::config::text;

/// Stands for a `$` that begins a variable, where any other `$` is text.
pub const VARIABLE: char = '\u{e000}';

/// Flags that can be repeated, and whose keys are therefore plural.
const PLURAL: &str = "upstream tls_cipher_suite keycloak_group entra_id_allowed_tenant github_user gitlab_group \
    gitlab_project google_group provider_ca_file oidc_audience_claim oidc_extra_audience oidc_public_key_file \
    oidc_enabled_signing_alg allowed_group allowed_role trusted_proxy_ip trusted_ip email_domain whitelist_domain \
    htpasswd_user_group api_route skip_auth_route cookie_domain exclude_logging_path";

/// Reading a setting takes it out, so what is left at the end was not carried over.
#[derive(Default)]
pub struct Settings(BTreeMap<String, Given>);

enum Given {
    /// As a list, each is split at commas. As a single value, the last counts.
    Texts(Vec<String>),
    List(Vec<String>),
    /// A flag without `=`, with the words after each use. For a switch, they mean nothing.
    Detached(Vec<String>),
}

impl Given {
    fn into_values(self) -> Vec<String> {
        let (Self::Texts(values) | Self::List(values) | Self::Detached(values)) = self;
        values
    }
}

impl Settings {
    pub fn gather(
        file: Option<&Path>,
        variables: impl Iterator<Item = (String, String)>,
        flags: &[String],
    ) -> Result<Self, String> {
        let mut above = Self::default();
        for (name, value) in
            variables.filter(|(name, value)| !value.is_empty() && !is_service_link(name))
        {
            above.0.extend(
                name.strip_prefix("OAUTH2_PROXY_")
                    .map(|key| (key.to_ascii_lowercase(), Given::Texts(vec![value]))),
            );
        }
        above.0.extend(Self::from_flags(flags)?.0);
        let named = above.text("config").map(PathBuf::from);
        let is_yaml = |path: &Path| {
            path.extension().is_some_and(|ending| ending == "yaml" || ending == "yml")
        };
        let file = match file {
            Some(path) if is_yaml(path) => {
                above.set("alpha_config", vec![path.to_string_lossy().into()]);
                None
            }
            other => other,
        };
        let mut all = match file.or(named.as_deref()) {
            Some(path) => text::read(path)
                .and_then(|text| Self::from_toml(&text))
                .map_err(|cause| format!("{}: {cause}", path.display()))?,
            None => Self::default(),
        };
        all.0.extend(above.0);
        if all.0.is_empty() {
            return Err("there is nothing to import; give oauth2-proxy's config file, its flags after --, or its OAUTH2_PROXY_* variables".into());
        }
        Ok(all)
    }

    pub fn from_toml(text: &str) -> Result<Self, String> {
        // The parser's own message would quote the line, which may hold a secret.
        let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
            let line = error
                .span()
                .and_then(|span| text.get(..span.start))
                .map_or(1, |before| before.matches('\n').count() + 1);
            format!("line {line} is not valid TOML: {}", error.message())
        })?;
        let text =
            |value: toml::Value| value.as_str().map_or_else(|| value.to_string(), From::from);
        let entries = table.into_iter().map(|(key, value)| match value {
            toml::Value::Array(items) => {
                (key_of(&key), Given::List(items.into_iter().map(text).collect()))
            }
            other => (key_of(&key), Given::Texts(vec![text(other)])),
        });
        Ok(Self(entries.collect()))
    }

    fn from_flags(words: &[String]) -> Result<Self, String> {
        let (mut all, mut words) = (Self::default(), words.iter().enumerate().peekable());
        while let Some((index, word)) = words.next() {
            let flag = word
                .strip_prefix("--")
                .or_else(|| word.strip_prefix('-'))
                .ok_or(format!("word {} after -- is not a flag like --name=value", index + 1))?;
            let (name, attached) =
                flag.split_once('=').map_or((flag, None), |(name, value)| (name, Some(value)));
            let value = attached
                .or_else(|| words.next_if(|(_, next)| !is_flag(next)).map(|(_, next)| &**next));
            let earlier = all.0.remove(&key_of(name)).map_or(Vec::new(), Given::into_values);
            let values = earlier.into_iter().chain(value.map(String::from)).collect();
            all.0.insert(
                key_of(name),
                if attached.is_some() { Given::Texts(values) } else { Given::Detached(values) },
            );
        }
        Ok(all)
    }

    pub fn text(&mut self, key: &str) -> Option<String> {
        self.0.remove(key)?.into_values().pop().filter(|value| !value.is_empty())
    }

    pub fn list(&mut self, key: &str) -> Vec<String> {
        let items = match self.0.remove(key) {
            None => Vec::new(),
            Some(Given::List(items)) => items,
            Some(Given::Texts(texts) | Given::Detached(texts)) => {
                texts.iter().flat_map(|text| cells(text)).collect()
            }
        };
        items.into_iter().filter(|item| !item.is_empty()).collect()
    }

    pub fn switch(&mut self, key: &str, default: bool) -> bool {
        let detached = matches!(self.0.get(key), Some(Given::Detached(_)));
        let value = self.text(key);
        detached || value.map_or(default, |value| options::is_true(&value))
    }

    pub fn set(&mut self, key: &str, values: Vec<String>) {
        self.0.insert(key.into(), Given::List(values));
    }

    /// Every setting that is still unread, with its values as one text.
    pub fn overview(&self) -> BTreeMap<String, String> {
        let text = |given: &Given| match given {
            // A switch is on whatever follows it.
            Given::Detached(values) if values.last().is_none_or(|value| value == "false") => {
                "true".into()
            }
            Given::Texts(values) | Given::List(values) | Given::Detached(values) => {
                values.join(",")
            }
        };
        self.0.iter().map(|(key, given)| (key.clone(), text(given))).collect()
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }
}

/// Before version 5, flags had one dash. A secret can start with one too.
fn is_flag(word: &str) -> bool {
    let name = |flag: &str| key_of(flag.split('=').next().unwrap_or_default());
    let looks_like_a_name = |name: &str| {
        name.contains('_') && name.bytes().all(|b| b.is_ascii_lowercase() || b == b'_')
    };
    let is_name = |flag: &str| {
        options::is_known(&name(flag))
            || looks_like_a_name(&flag.split('=').next().unwrap_or_default().replace('-', "_"))
    };
    word.starts_with("--") || word.strip_prefix('-').is_some_and(is_name)
}

/// Kubernetes sets these for a service that is named oauth2-proxy.
fn is_service_link(variable: &str) -> bool {
    variable.contains("_SERVICE_HOST")
        || variable.contains("_SERVICE_PORT")
        || variable.split('_').any(|word| word == "PORT")
}

/// Quotes keep a comma within an item, as in an LDAP group's name.
fn cells(text: &str) -> Vec<String> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes());
    reader
        .records()
        .flatten()
        .flat_map(|record| record.iter().map(String::from).collect::<Vec<_>>())
        .collect()
}

fn key_of(name: &str) -> String {
    let key = name.to_ascii_lowercase().replace('-', "_");
    if PLURAL.split(' ').any(|singular| singular == key) { key + "s" } else { key }
}
