//! Finds a personal token or an access token in a request's headers.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::header_words::find_word;
use crate::grants::looks_like_token;
use crate::request::{Fault, X_API_KEY, X_DOORWARD_TOKEN, single};
use crate::secret::Secret;

/// Every header that holds a token is removed, whether or not the token is valid, and also when
/// the result is an error. `X-Doorward-Token` comes first.
pub fn take_token(headers: &mut HeaderMap) -> Result<Option<Secret>, Fault> {
    let (mut found, mut sent_once) = (None, Ok(()));
    for name in [X_DOORWARD_TOKEN, header::AUTHORIZATION, X_API_KEY] {
        if let Some(token) = headers.get_all(&name).iter().find_map(|value| token_in(&name, value))
        {
            sent_once = sent_once.and(single(headers, &name).map(drop));
            headers.remove(name);
            found = found.or(Some(token));
        }
    }
    sent_once.map(|()| found)
}

fn token_in(name: &HeaderName, value: &HeaderValue) -> Option<Secret> {
    let as_secret = |text: &[u8]| Secret::new(String::from_utf8_lossy(text));
    let value = value.as_bytes();
    if name == X_DOORWARD_TOKEN {
        return (!value.is_empty()).then(|| as_secret(value));
    }
    find_word(value, looks_like_token).map(|word| as_secret(&word))
}
