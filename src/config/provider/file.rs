//! An entry of `providers` as it is written. Its `type` says which other keys it can have.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::email_link::EmailLinkFile;
use super::ldap::LdapFile;
use super::oauth_file::OAuthFile;
use super::password::PasswordFile;
use super::types::Type;
use crate::config::values::Id;
use crate::config::yaml::{At, BY_TYPE, Parsed};

pub struct ProviderFile {
    pub common: CommonKeys,
    pub own: OwnKeys,
}

#[derive(Deserialize, JsonSchema)]
#[serde(expecting = "a provider, with at least `id` and `type`")]
pub struct CommonKeys {
    /// Part of each user's name and of the callback URL, so choose it for good.
    pub id: At<Parsed<Id>>,
    /// A protocol, or a preset for one provider.
    pub r#type: Type,
    /// Shown on the sign-in page. Default: the preset's name, else the id.
    pub name: Option<String>,
}

pub enum OwnKeys {
    OAuth(Box<OAuthFile>),
    EmailLink(EmailLinkFile),
    Password(PasswordFile),
    Ldap(Box<LdapFile>),
}

impl ProviderFile {
    pub fn id(&self) -> &str {
        &self.common.id.0.0
    }

    pub fn is_password(&self) -> bool {
        matches!(self.own, OwnKeys::Password(_))
    }

    pub fn introspects(&self) -> bool {
        let OwnKeys::OAuth(keys) = &self.own else { return false };
        keys.bearer.as_ref().is_some_and(|bearer| bearer.introspect)
    }
}

impl<'de> Deserialize<'de> for ProviderFile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_struct(BY_TYPE, &["id", "type", "name"], CommonThenOwnKeys)
    }
}

struct CommonThenOwnKeys;

impl<'de> Visitor<'de> for CommonThenOwnKeys {
    type Value = ProviderFile;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a provider")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<ProviderFile, A::Error> {
        let common: CommonKeys = parts.next_element()?.ok_or(A::Error::missing_field("type"))?;
        let own = match common.r#type {
            Type::EmailLink => parts.next_element()?.map(OwnKeys::EmailLink),
            Type::Password => parts.next_element()?.map(OwnKeys::Password),
            Type::Ldap => parts.next_element()?.map(OwnKeys::Ldap),
            _ => parts.next_element()?.map(OwnKeys::OAuth),
        };
        Ok(ProviderFile { common, own: own.ok_or(A::Error::missing_field("type"))? })
    }
}

impl JsonSchema for ProviderFile {
    fn schema_name() -> Cow<'static, str> {
        "ProviderFile".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let own_types = ["email_link", "password", "ldap"];
        let all_types = Type::json_schema(generator);
        let oauth_types = all_types.as_value()["enum"].as_array().into_iter().flatten();
        let oauth_types: Vec<_> = oauth_types
            .filter_map(Value::as_str)
            .filter(|name| !own_types.contains(name))
            .collect();
        json_schema!({ "anyOf": [
            with_common_keys::<OAuthFile>("OAuth and OIDC providers", &oauth_types, generator),
            with_common_keys::<EmailLinkFile>("Email link provider", &["email_link"], generator),
            with_common_keys::<PasswordFile>("Password provider", &["password"], generator),
            with_common_keys::<LdapFile>("LDAP provider", &["ldap"], generator),
        ] })
    }
}

fn with_common_keys<Own: JsonSchema>(
    title: &str,
    types: &[&str],
    generator: &mut SchemaGenerator,
) -> Value {
    let common = CommonKeys::json_schema(generator).to_value();
    let mut schema = Own::json_schema(generator).to_value();
    let about_type = &common["properties"]["type"]["description"];
    schema["properties"]["type"] =
        json!({ "type": "string", "enum": types, "description": about_type });
    for key in ["id", "name"] {
        schema["properties"][key] = common["properties"][key].clone();
    }
    schema["required"] = common["required"].clone();
    schema["title"] = title.into();
    schema
}
