//! `Transfer-Encoding`, which ends at each hop.

use http::{HeaderMap, HeaderValue, StatusCode, header};

use crate::request::{Fault, list_items};

/// A body whose length two parsers could read differently is how requests get smuggled.
pub fn check_framing(headers: &HeaderMap) -> Result<(), Fault> {
    if !headers.contains_key(header::TRANSFER_ENCODING) {
        return Ok(());
    }
    let codings: Vec<_> = list_items(headers, header::TRANSFER_ENCODING).collect();
    match codings[..] {
        [only]
            if only.eq_ignore_ascii_case(b"chunked")
                && !headers.contains_key(header::CONTENT_LENGTH) =>
        {
            Ok(())
        }
        _ => Err(Fault::bad_request(
            "Transfer-Encoding must be chunked alone, without Content-Length.",
        )),
    }
}

/// Only a final `chunked` has been undone. A compression before it becomes a `Content-Encoding`, which
/// is the only kind that browsers and HTTP/2 know.
pub fn label_transfer_codings(status: StatusCode, headers: &mut HeaderMap) -> Result<(), Fault> {
    if !headers.contains_key(header::TRANSFER_ENCODING) {
        return Ok(());
    }
    let mut codings = list_items(headers, header::TRANSFER_ENCODING).rev().peekable();
    codings.next_if(|last| last.eq_ignore_ascii_case(b"chunked"));
    let mut labels = Vec::new();
    for coding in codings.filter(|coding| !coding.eq_ignore_ascii_case(b"identity")) {
        let known = ["gzip", "x-gzip", "deflate", "br", "zstd"];
        match known.into_iter().find(|name| coding.eq_ignore_ascii_case(name.as_bytes())) {
            // A range counts the bytes of the content coding, so it cannot be given another.
            Some(name) if status != StatusCode::PARTIAL_CONTENT => labels.push(name),
            _ => {
                return Err(Fault::app_down(
                    "the app's answer has a Transfer-Encoding that cannot be passed on",
                ));
            }
        }
    }
    for name in labels.into_iter().rev() {
        headers.append(header::CONTENT_ENCODING, HeaderValue::from_static(name));
    }
    Ok(())
}
