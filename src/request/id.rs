//! Request ids, which tie a page, a log line and the app's own log together.

use std::cell::Cell;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::secret::random;

pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Unique, but not secret: an odd step from a random start visits every value once.
pub fn fresh() -> HeaderValue {
    const STEP: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;
    thread_local!(static LAST: Cell<u128> = Cell::new(u128::from_le_bytes(random())));
    let id = LAST.get().wrapping_add(STEP);
    LAST.set(id);
    let mut text = [0; 32];
    for (pair, byte) in text.chunks_exact_mut(2).zip(id.to_be_bytes()) {
        pair[0] = b"0123456789abcdef"[usize::from(byte >> 4)];
        pair[1] = b"0123456789abcdef"[usize::from(byte & 15)];
    }
    HeaderValue::from_bytes(&text).expect("hex digits are ASCII")
}

/// The W3C trace context, if it is well-formed. This copy is for the log.
pub fn traceparent(headers: &HeaderMap) -> Option<HeaderValue> {
    const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
    let fits = |(at, byte): (usize, &u8)| {
        if matches!(at, 2 | 35 | 52) { *byte == b'-' } else { byte.is_ascii_hexdigit() }
    };
    headers
        .get(TRACEPARENT)
        .filter(|value| value.len() == 55 && value.as_bytes().iter().enumerate().all(fits))
        .cloned()
}

/// The id that a front proxy chose, if it is short and plain.
pub fn received(headers: &HeaderMap) -> Option<HeaderValue> {
    let id = headers.get(X_REQUEST_ID)?;
    let plain = id.as_bytes().iter().all(|b| b.is_ascii_alphanumeric() || b"-_.=".contains(b));
    (plain && (1..=128).contains(&id.len())).then(|| id.clone())
}
