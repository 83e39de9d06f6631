//! Who is calling, however they proved it.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::clock::Time;

pub type Claims = serde_json::Map<String, Value>;

/// Part of every stored session: a field can be added with a default, never renamed or dropped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub provider: String,
    pub subject: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub email: Option<Email>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<String>,
    #[serde(default, skip_serializing_if = "Claims::is_empty")]
    pub claims: Claims,
    /// When the person last proved who they are. Unknown for callers that never sign in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signed_in: Option<Time>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub mfa: bool,
}

impl Identity {
    /// Unique across providers, since a provider's id holds no colon.
    pub fn user(&self) -> String {
        format!("{}:{}", self.provider, self.subject)
    }

    pub fn is_user(&self, user: &str) -> bool {
        user.split_once(':') == Some((&self.provider, &self.subject))
    }

    /// What a person would recognise as their account.
    pub fn label(&self) -> String {
        let known = self.email.as_ref().map(Email::as_str);
        known
            .or(self.username.as_deref())
            .or(self.name.as_deref())
            .map_or_else(|| self.user(), From::from)
    }
}

/// An address with exactly one `@`, so that everyone agrees on what its domain is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Email(String);

impl Email {
    pub fn parse(text: &str) -> Option<Self> {
        let (local, domain) = text.split_once('@')?;
        let plain = !text.chars().any(|c| c.is_whitespace() || c.is_control());
        let whole = !local.is_empty() && !domain.is_empty() && !domain.contains('@');
        (plain && whole && text.len() <= 254).then(|| Self(text.into()))
    }

    /// An address that someone typed, in lower case, if mail can go to it. Quotes, `%` and `!` are
    /// refused, since they can make a mail server deliver to another domain than the one shown.
    pub fn typed(text: &str) -> Option<Self> {
        let (local, domain) = text.trim().split_once('@')?;
        let url::Host::Domain(domain) =
            url::Host::parse(domain).ok().filter(|_| !domain.contains('%'))?
        else {
            return None;
        };
        let made_of = |text: &str, signs: &[u8]| {
            text.split('.').all(|part| {
                !part.is_empty()
                    && part.bytes().all(|b| b.is_ascii_alphanumeric() || signs.contains(&b))
            })
        };
        let valid =
            local.len() <= 64 && made_of(local, b"#$&'*+-/=^_`{|}~") && made_of(&domain, b"-");
        Self::parse(&format!("{}@{domain}", local.to_ascii_lowercase())).filter(|_| valid)
    }

    /// `bo@example.com` for `bo+news@example.com`.
    pub fn without_tag(&self) -> Self {
        Self(format!("{}@{}", self.0.split(['+', '@']).next().unwrap_or_default(), self.domain()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn domain(&self) -> &str {
        self.0.rsplit('@').next().unwrap_or_default()
    }
}

/// Finds `name` as a literal key, else as a dotted path. Auth0 names claims by URL, dots included.
pub fn claim<'c>(claims: &'c Claims, name: &str) -> Option<&'c Value> {
    let by_path = || {
        let mut dots = name.match_indices('.');
        dots.find_map(|(at, _)| claim(claims.get(&name[..at])?.as_object()?, &name[at + 1..]))
    };
    match claims.get(name) {
        Some(value) if !is_empty_claim(value) => Some(value),
        literal => by_path().or(literal),
    }
}

/// Whether a claim's name is the top-level `key`, or a dotted path into it.
pub fn is_under(name: &str, key: &str) -> bool {
    name.strip_prefix(key).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Claims that the config reads and a session did not keep. The user may or may not have them.
#[derive(Default)]
pub struct UnknownClaims {
    pub names: Vec<String>,
    /// False for a session from before sessions recorded what they keep. The claims of such a
    /// session are most likely absent rather than dropped.
    pub is_certain: bool,
}

/// Providers write "no value" as `null`, `""`, `[]` or `{}`.
pub fn is_empty_claim(value: &Value) -> bool {
    match value {
        Value::Null => true,
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.iter().all(is_empty_claim),
        Value::Object(fields) => fields.values().all(is_empty_claim),
        Value::Bool(_) | Value::Number(_) => false,
    }
}

pub fn has_value(claims: &Claims, name: &str) -> bool {
    claim(claims, name).is_some_and(|value| !is_empty_claim(value))
}

/// Lays `newer` over `claims`, field by field within objects. An empty claim never replaces one
/// with a value: a `not` rule would take it to mean that the fact does not hold.
pub fn merge_claims(claims: &mut Claims, newer: Claims) {
    for (name, value) in newer {
        match (claims.get_mut(&name), value) {
            (Some(Value::Object(known)), Value::Object(fields)) => merge_claims(known, fields),
            (Some(_), value) if is_empty_claim(&value) => {}
            (_, value) => drop(claims.insert(name, value)),
        }
    }
}

/// The values of `claims` that `merge_claims` would leave in place.
pub fn not_replaced(claims: &Claims, newer: &Claims) -> Claims {
    let remainder = |(name, value): (&String, &Value)| {
        let left = match (value, newer.get(name)) {
            (Value::Object(known), Some(Value::Object(fields))) => {
                not_replaced(known, fields).into()
            }
            (_, Some(new)) if !is_empty_claim(new) => Value::Null,
            _ => value.clone(),
        };
        (!is_empty_claim(&left)).then(|| (name.clone(), left))
    };
    claims.iter().filter_map(remainder).collect()
}

/// A string, number or boolean as text.
pub fn claim_text(value: &Value) -> Option<std::borrow::Cow<'_, str>> {
    match value {
        Value::String(text) => Some(text.into()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string().into()),
        _ => None,
    }
}

/// The items of a list, or the value itself as the only item.
pub fn claim_items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}
