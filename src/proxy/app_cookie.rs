//! `app_cookie`: the identity inside the session cookie of a React Router or Remix app.
//!
//! The cookie's value is `<base64 of JSON>.<base64 of HMAC-SHA256, unpadded>`, percent-encoded.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};
use serde_json::{Map, Value};

use super::fields::Fields;
use crate::config::{AppCookieConfig, Template};
use crate::secret::{Secret, hmac_sha256};

/// Replaces the mapped keys, and keeps whatever else the app has put in its session.
pub fn rewrite(
    fields: &mut impl Fields,
    pairs: Vec<&[u8]>,
    config: &AppCookieConfig,
    value_of: impl Fn(&Template) -> Option<Value>,
) {
    let value_in = |pair: &[u8]| {
        let (name, value) = pair.split_at(pair.iter().position(|&b| b == b'=')?);
        (name.trim_ascii() == config.name.as_bytes()).then(|| value[1..].trim_ascii().to_vec())
    };
    let mut data = pairs
        .iter()
        .filter_map(|pair| value_in(pair))
        .find_map(|value| open(&value, &config.secrets))
        .unwrap_or_default();
    for (key, template) in &config.data {
        // `session.get` falls back on a flash value of the same name.
        data.remove(&format!("__flash_{key}__"));
        match value_of(template) {
            Some(value) => data.insert(key.clone(), value),
            None => data.remove(key),
        };
    }
    let own = config
        .secrets
        .first()
        .filter(|_| !data.is_empty() || !pairs.is_empty())
        .map(|secret| format!("{}={}", config.name, sign(data, secret)));
    // First, because the app's parser takes the first cookie of a name, however it splits them.
    // So even an empty one is sent, lest a replayed cookie hide among the others.
    let others = pairs.into_iter().filter(|pair| value_in(pair).is_none());
    fields.set_cookies(own.as_deref().map(str::as_bytes).into_iter().chain(others));
}

fn open(value: &[u8], secrets: &[Secret]) -> Option<Map<String, Value>> {
    let text = percent_decode(value).decode_utf8().ok()?;
    let (payload, signature) = text.trim_matches('"').rsplit_once('.')?;
    let signature = STANDARD_NO_PAD.decode(signature).ok()?;
    let signed_with = |secret: &Secret| {
        Hmac::<sha2::Sha256>::new_from_slice(secret.expose().as_bytes())
            .is_ok_and(|mac| mac.chain_update(payload).verify_slice(&signature).is_ok())
    };
    secrets
        .iter()
        .any(signed_with)
        .then(|| serde_json::from_slice(&STANDARD.decode(payload).ok()?).ok())
        .flatten()
}

fn sign(data: Map<String, Value>, secret: &Secret) -> String {
    let payload = STANDARD.encode(Value::from(data).to_string());
    let signature =
        STANDARD_NO_PAD.encode(hmac_sha256(secret.expose().as_bytes(), payload.as_bytes()));
    const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'.');
    utf8_percent_encode(&format!("{payload}.{signature}"), RESERVED).to_string()
}
