//! What the app is told about a caller, made on their first request and kept for the next ones.

use std::sync::OnceLock;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;

use crate::clock::Time;
use crate::request::Origin;

#[derive(Default)]
pub struct HeaderCache {
    pub headers: OnceLock<ReadyHeaders>,
    pub assertions: Mutex<Vec<Assertion>>,
}

pub struct ReadyHeaders {
    /// As HTTP/1 writes them.
    pub lines: Bytes,
    /// The values are parts of `lines`.
    pub fields: Box<[(HeaderName, HeaderValue)]>,
}

pub struct Assertion {
    pub audience: Origin,
    pub roles: Vec<String>,
    pub renew_at: Time,
    pub token: HeaderValue,
}
