//! The endpoints of the authorization server.

pub mod authorize;
pub mod device;
pub mod metadata;
pub mod token;

use http::{HeaderValue, StatusCode, header};

use crate::pages;
use crate::request::Reply;

/// The answer to a CORS preflight of a client that runs in a browser.
pub fn preflight() -> Reply {
    let mut reply = pages::text(StatusCode::NO_CONTENT, "");
    reply.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("*"));
    reply
}
