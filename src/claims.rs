//! A provider's statements about a user, as JSON: finding one by name, and merging two sources.

use std::borrow::Cow;

use serde_json::Value;

use crate::email::Email;

pub type Claims = serde_json::Map<String, Value>;

/// Finds `name` as a literal key, else as a dotted path. Auth0 names claims by URL, dots included.
/// In a list, a number picks an item, and any other name gathers that field of every item.
pub fn claim<'c>(claims: &'c Claims, name: &str) -> Option<Cow<'c, Value>> {
    let by_path = || {
        let mut dots = name.match_indices('.');
        dots.find_map(|(at, _)| inside(claims.get(&name[..at])?, &name[at + 1..]))
    };
    match claims.get(name) {
        Some(value) if !is_empty_claim(value) => Some(Cow::Borrowed(value)),
        literal => by_path().or(literal.map(Cow::Borrowed)),
    }
}

fn inside<'c>(value: &'c Value, path: &str) -> Option<Cow<'c, Value>> {
    let items = match value {
        Value::Object(fields) => return claim(fields, path),
        Value::Array(items) => items,
        _ => return None,
    };
    let (step, rest) = path.split_once('.').map_or((path, None), |(step, rest)| (step, Some(rest)));
    if let Ok(index) = step.parse::<usize>() {
        let item = items.get(index)?;
        return rest.map_or(Some(Cow::Borrowed(item)), |rest| inside(item, rest));
    }
    let found = items.iter().filter_map(|item| inside(item, path));
    let gathered: Vec<_> = found.flat_map(|value| claim_items(&value).to_vec()).collect();
    (!gathered.is_empty()).then(|| Cow::Owned(gathered.into()))
}

/// What kind of value a claim is, for the log. It names fields, and never shows a value.
pub fn shape_of(value: &Value) -> String {
    match value {
        Value::Null => "null".into(),
        Value::Bool(_) => "true or false".into(),
        Value::Number(_) => "a number".into(),
        Value::String(_) => "text".into(),
        Value::Array(items) => {
            match items.iter().find(|item| item.is_object() || item.is_array()).or(items.first()) {
                Some(item) => format!("a list with {}", shape_of(item)),
                None => "an empty list".into(),
            }
        }
        Value::Object(fields) => {
            let names: Vec<_> = fields.keys().take(8).map(|name| format!("{name:.30}")).collect();
            format!("an object with the fields {}", names.join(", "))
        }
    }
}

/// Whether a claim's name is the top-level `key`, or a dotted path into it.
pub fn is_under(name: &str, key: &str) -> bool {
    name.strip_prefix(key).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Claims that the config reads and a session did not keep. The user may or may not have them.
#[derive(Default, PartialEq)]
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
    claim(claims, name).is_some_and(|value| !is_empty_claim(&value))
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

/// Removes a claim under its literal name, and at its dotted path through objects.
pub fn remove_claim(claims: &mut Claims, name: &str) {
    claims.remove(name);
    for (at, _) in name.match_indices('.') {
        if let Some(Value::Object(fields)) = claims.get_mut(&name[..at]) {
            remove_claim(fields, &name[at + 1..]);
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
pub fn claim_text(value: &Value) -> Option<Cow<'_, str>> {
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

/// The claims that an OpenID provider would give, for a user who comes from elsewhere.
pub fn standard_claims(
    subject: &str,
    email: Option<&Email>,
    name: Option<&str>,
    username: Option<&str>,
) -> Claims {
    let email = email.map(Email::to_string);
    let all = [
        ("sub", Some(subject)),
        ("email", email.as_deref()),
        ("name", name),
        ("preferred_username", username),
    ];
    all.into_iter().filter_map(|(name, value)| Some((name.into(), value?.into()))).collect()
}
