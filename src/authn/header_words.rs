//! The places in a header's value where a client may have put one of Doorward's keys or tokens.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::request::credentials_of;

/// The first word that `is_wanted` accepts. Clients write `Bearer KEY`, `token KEY`, `Token key="KEY"`
/// or the key alone. In Basic it is the password, or the user name as with `https://KEY@host`.
pub fn find_word(value: &[u8], is_wanted: impl Fn(&[u8]) -> bool) -> Option<Vec<u8>> {
    let words = |text| <[u8]>::split(text, |byte| b" \t\"'=,:;<>()[]{}".contains(byte));
    if let Some(word) = words(value).find(|word| is_wanted(word)) {
        return Some(word.into());
    }
    let encoded = credentials_of(value, "basic")?.split(|byte| *byte == b'=').next()?;
    let decoded = STANDARD_NO_PAD.decode(encoded).ok()?;
    words(&decoded).rfind(|word| is_wanted(word)).map(From::from)
}
