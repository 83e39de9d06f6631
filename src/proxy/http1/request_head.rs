//! Writes the head of a request, in one pass and into a buffer that is used again.

use std::cell::RefCell;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method};

use crate::proxy::connection_auth::authenticates_connection;
use crate::proxy::fields::Fields;
use crate::session::ReadyHeaders;

const MAX_SPARE_BUFFERS: usize = 256;
const MAX_SPARE_BYTES: usize = 8 * 1024;

thread_local!(static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) });

pub struct RequestHead {
    pub(super) bytes: Buffer,
    /// Whether it has an `Authorization` that is for the whole connection.
    pub(super) authenticates: bool,
}

/// Goes back to its thread's spares when it is dropped.
pub struct Buffer(pub Vec<u8>);

impl RequestHead {
    /// Neither the method nor the target can hold a space or a line break, as their types have checked.
    pub fn new(method: &Method, target: &http::uri::PathAndQuery) -> Self {
        let mut bytes = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| Vec::with_capacity(1024));
        bytes.extend_from_slice(method.as_str().as_bytes());
        bytes.push(b' ');
        bytes.extend_from_slice(target.as_str().as_bytes());
        bytes.extend_from_slice(b" HTTP/1.1\r\n");
        Self { bytes: Buffer(bytes), authenticates: false }
    }
}

impl Fields for RequestHead {
    fn add(&mut self, name: &HeaderName, value: &HeaderValue) {
        self.authenticates |= authenticates_connection(name, value);
        write_field(&mut self.bytes.0, name, value);
    }

    fn set(&mut self, name: &HeaderName, value: Option<&HeaderValue>) {
        if let Some(value) = value {
            self.add(name, value);
        }
    }

    fn set_all(&mut self, ready: &ReadyHeaders) {
        self.authenticates |=
            ready.fields.iter().any(|(name, value)| authenticates_connection(name, value));
        self.bytes.0.extend_from_slice(&ready.lines);
    }

    fn set_cookies<'p>(&mut self, pairs: impl Iterator<Item = &'p [u8]>) {
        let bytes = &mut self.bytes.0;
        let start = bytes.len();
        for pair in pairs {
            bytes.extend_from_slice(if bytes.len() == start { b"Cookie: " } else { b"; " });
            bytes.extend_from_slice(pair);
        }
        if bytes.len() > start {
            bytes.extend_from_slice(b"\r\n");
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut bytes = std::mem::take(&mut self.0);
        bytes.clear();
        // A thread that is ending has no spares any more.
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if bytes.capacity() <= MAX_SPARE_BYTES && spare.len() < MAX_SPARE_BUFFERS {
                spare.push(bytes);
            }
        });
    }
}

pub fn ready_headers<'n>(
    fields: impl Iterator<Item = (&'n HeaderName, HeaderValue)>,
) -> ReadyHeaders {
    let mut lines = Vec::new();
    let mut places = Vec::new();
    for (name, value) in fields {
        write_field(&mut lines, name, &value);
        let end = lines.len() - "\r\n".len();
        places.push((name, end - value.len()..end, value));
    }
    let lines = Bytes::from(lines.into_boxed_slice());
    let share = |(name, place, value): (&HeaderName, _, _)| {
        (name.clone(), HeaderValue::from_maybe_shared(lines.slice(place)).unwrap_or(value))
    };
    ReadyHeaders { fields: places.into_iter().map(share).collect(), lines }
}

/// A value cannot hold a line break, as its type has checked.
pub fn write_field(bytes: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue) {
    let name = name.as_str();
    bytes.reserve(name.len() + value.len() + 4);
    match usual_spelling(name) {
        Some(spelling) => bytes.extend_from_slice(spelling.as_bytes()),
        None => {
            let mut previous = b'-';
            bytes.extend(name.bytes().map(|byte| {
                if std::mem::replace(&mut previous, byte) == b'-' {
                    byte.to_ascii_uppercase()
                } else {
                    byte
                }
            }));
        }
    }
    bytes.extend_from_slice(b": ");
    bytes.extend_from_slice(value.as_bytes());
    bytes.extend_from_slice(b"\r\n");
}

/// Small servers compare names letter for letter, so each word starts with a capital. The first of
/// these names are spelled otherwise, and the rest are so common that the work is worth saving.
fn usual_spelling(name: &str) -> Option<&'static str> {
    Some(match name {
        "soapaction" => "SOAPAction",
        "sec-websocket-extensions" => "Sec-WebSocket-Extensions",
        "sec-websocket-key" => "Sec-WebSocket-Key",
        "sec-websocket-protocol" => "Sec-WebSocket-Protocol",
        "sec-websocket-version" => "Sec-WebSocket-Version",

        "accept" => "Accept",
        "accept-encoding" => "Accept-Encoding",
        "accept-language" => "Accept-Language",
        "host" => "Host",
        "referer" => "Referer",
        "sec-ch-ua" => "Sec-Ch-Ua",
        "sec-ch-ua-mobile" => "Sec-Ch-Ua-Mobile",
        "sec-ch-ua-platform" => "Sec-Ch-Ua-Platform",
        "sec-fetch-dest" => "Sec-Fetch-Dest",
        "sec-fetch-mode" => "Sec-Fetch-Mode",
        "sec-fetch-site" => "Sec-Fetch-Site",
        "user-agent" => "User-Agent",
        "x-forwarded-for" => "X-Forwarded-For",
        "x-forwarded-host" => "X-Forwarded-Host",
        "x-forwarded-proto" => "X-Forwarded-Proto",
        "x-request-id" => "X-Request-Id",
        _ => return None,
    })
}
