//! hyper itself answers a request that it cannot parse, with a bare status. This adds the reason.

use http::StatusCode;

use crate::request::Reply;

const TOO_MANY_FIELDS: &str =
    "The request has more than 100 header fields, or more than 64 KiB of them.\n";

/// For HTTP/2, where hyper does not count them.
pub fn too_many_fields() -> Reply {
    tracing::info!(cause = TOO_MANY_FIELDS.trim_end(), "a request could not be read");
    crate::pages::text(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, TOO_MANY_FIELDS)
}

/// `head` with a body, if it is such an answer.
pub fn explain_parser_refusal(head: &[u8]) -> Option<Vec<u8>> {
    let head = str::from_utf8(head).ok()?.strip_suffix("\r\n\r\n")?;
    let reason = match head.split(' ').nth(1)? {
        "400" => {
            "This request is not valid HTTP. If its address has a space or one of \" < > `, percent-encode that: \
             \" is %22. Otherwise a header is malformed.\n"
        }
        "414" => "The address is too long.\n",
        "431" => TOO_MANY_FIELDS,
        _ => return None,
    };
    // hyper sends three fields at most: connection, content-length and date.
    if head.lines().count() > 4 || !head.contains("content-length: 0") {
        return None;
    }
    tracing::info!(cause = reason.trim_end(), "a request could not be read");
    let (status_line, length) = (head.lines().next()?, reason.len());
    let fields =
        "connection: close\r\ncache-control: no-store\r\ncontent-type: text/plain; charset=utf-8";
    Some(format!("{status_line}\r\n{fields}\r\ncontent-length: {length}\r\n\r\n{reason}").into())
}
