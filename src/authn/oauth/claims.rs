//! From a provider's claims to an identity.

use std::collections::HashSet;

use serde_json::Value;

use super::{Failure, invalid, jwt, text};
use crate::claims::{Claims, claim, claim_items, claim_text, is_empty_claim, shape_of};
use crate::clock::Time;
use crate::config::{Flavor, OAuthConfig};
use crate::email::Email;
use crate::identity::Identity;
use crate::people::KeptClaims;

pub fn identity(
    provider: &str,
    config: &OAuthConfig,
    kept: &KeptClaims,
    claims: &Claims,
) -> Result<Identity, Failure> {
    let map = &config.claims;
    warn_of_unusable(provider, config, claims);
    let subject = match (&map.subject, &config.flavor) {
        // An address that anyone can claim would let them be its owner.
        (Some(name), _) if *name == map.email && !is_verified(config, claims) => None,
        (Some(name), _) => scalar(claims, name),
        (None, Flavor::Entra { .. }) => scalar(claims, "tid")
            .zip(scalar(claims, "oid"))
            .map(|(tid, oid)| format!("{tid}:{oid}")),
        (None, _) if config.openid.is_some() => scalar(claims, "sub"),
        (None, _) => scalar(claims, "sub").or_else(|| scalar(claims, "id")),
    };
    let kept = claims.iter().filter(|(key, _)| kept.keeps(key, config));
    Ok(Identity {
        provider: provider.into(),
        subject: subject.ok_or_else(|| {
            let given = shape_of(&claims.clone().into());
            invalid(format!(
                "the provider gave no usable id for the user, in {given}; check `claims.subject`"
            ))
        })?,
        email: match scalar(claims, &map.email) {
            Some(email) if is_verified(config, claims) => Email::parse(&email),
            _ => None,
        },
        name: scalar(claims, &map.name),
        username: scalar(claims, &map.username),
        groups: groups(config, claims),
        claims: kept.map(|(key, value)| (key.clone(), value.clone())).collect(),
        ..Identity::default()
    })
}

/// A claim that has a value of the wrong shape would otherwise pass for one that is absent.
fn warn_of_unusable(provider: &str, config: &OAuthConfig, claims: &Claims) {
    for name in config.claims.names() {
        let Some(value) = claim(claims, name).filter(|value| !is_empty_claim(value)) else {
            continue;
        };
        let is_usable = if config.claims.groups.iter().any(|groups| groups == name) {
            value.is_object()
                || claim_items(&value).iter().all(|item| !item.is_object() && !item.is_array())
        } else {
            claim_text(&value).is_some()
        };
        if !is_usable {
            let shape = shape_of(&value);
            tracing::warn!(
                provider,
                claim = name,
                shape,
                "a claim cannot be used; under `claims`, give a dotted path into it"
            );
        }
    }
}

/// Why the address that the provider gave does not count, if it does not.
pub fn why_no_email(config: &OAuthConfig, claims: &Claims) -> Option<String> {
    let address = scalar(claims, &config.claims.email)?;
    if !is_verified(config, claims) {
        let flag = config.claims.verified_flag();
        return Some(format!(
            "`{flag}` does not vouch for it; if users cannot choose their own address, set `trust_email: true`"
        ));
    }
    Email::parse(&address).is_none().then(|| "it is not a plain address with one @".into())
}

/// When the ID token says that the user signed in, and whether with a second factor.
pub fn strength(config: &OAuthConfig, id_claims: &Claims, now: Time) -> (Option<Time>, bool) {
    let signed_in = jwt::time(id_claims, "auth_time")
        .map(|at| at.min(now))
        .or((!config.reports_auth_time).then_some(now));
    // RFC 8176: either the provider says so, or it lists something known and something held.
    let methods = id_claims.get("amr").map_or(&[][..], claim_items);
    let used = |names: &[&str]| {
        methods.iter().filter_map(Value::as_str).any(|method| names.contains(&method))
    };
    let two_kinds = used(&["pwd", "pin"]) && used(&["otp", "hwk", "swk", "sms", "tel", "sc"]);
    let by_acr = text(id_claims, "acr").is_some_and(|acr| config.mfa_acr.contains(&acr));
    (signed_in, used(&["mfa"]) || two_kinds || by_acr)
}

fn is_verified(config: &OAuthConfig, claims: &Claims) -> bool {
    let map = &config.claims;
    let flag = match &map.email_verified {
        Some(name) => scalar(claims, name),
        None if scalar(claims, &map.email) == scalar(claims, "email") => {
            scalar(claims, "email_verified")
        }
        None => None,
    };
    config.trust_email || flag.is_some_and(|flag| flag.eq_ignore_ascii_case("true") || flag == "1")
}

fn groups(config: &OAuthConfig, claims: &Claims) -> Vec<String> {
    let values = config.claims.groups.iter().filter_map(|name| claim(claims, name));
    let separator = config.claims.groups_separator.as_deref();
    let mut groups: Vec<_> = values.flat_map(|value| group_names(&value, separator)).collect();
    if matches!(config.flavor, Flavor::Keycloak) {
        groups.extend(
            texts(claim(claims, "realm_access.roles").as_deref())
                .map(|role| format!("role:{role}")),
        );
        for (client, access) in
            claims.get("resource_access").and_then(Value::as_object).into_iter().flatten()
        {
            groups.extend(texts(access.get("roles")).map(|role| format!("role:{client}:{role}")));
        }
    }
    let mut seen = HashSet::new();
    groups.retain(|group| !group.is_empty() && seen.insert(group.clone()));
    groups
}

fn group_names(value: &Value, separator: Option<&str>) -> Vec<String> {
    match (value, separator) {
        // `{ "admin": false }` says that the user is no admin.
        (Value::Object(map), _) => {
            map.iter().filter(|(_, value)| !says_no(value)).map(|(name, _)| name.clone()).collect()
        }
        (Value::String(all), Some(separator)) => {
            all.split(separator).map(|name| name.trim().into()).collect()
        }
        _ => texts(Some(value)).collect(),
    }
}

fn says_no(value: &Value) -> bool {
    match claim_text(value) {
        Some(text) => ["", "0", "false"].iter().any(|no| text.eq_ignore_ascii_case(no)),
        None => !value.is_object() && is_empty_claim(value),
    }
}

fn texts(value: Option<&Value>) -> impl Iterator<Item = String> {
    value.map_or(&[][..], claim_items).iter().filter_map(claim_text).map(From::from)
}

fn scalar(claims: &Claims, name: &str) -> Option<String> {
    let value = claim(claims, name)?;
    claim_text(&value).filter(|text| !text.is_empty()).map(From::from)
}
