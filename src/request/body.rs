//! A body that Doorward reads itself.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};

use super::Fault;

/// Trailers are dropped.
pub async fn read_body(
    body: Incoming,
    max_bytes: usize,
    deadline: Duration,
) -> Result<Bytes, Fault> {
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(Fault::body_too_large());
    }
    let read = tokio::time::timeout(deadline, Limited::new(body, max_bytes).collect());
    match read.await.map_err(|_| Fault::client_slow())? {
        Ok(whole) => Ok(whole.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(Fault::body_too_large()),
        Err(_) => Err(Fault::broken_body()),
    }
}
