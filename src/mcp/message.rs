//! Reads a client's JSON-RPC message. Whatever a server might read differently is refused, since
//! the rules would then have been applied to another tool than the one that runs.

use std::collections::HashSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, StatusCode, header};
use serde_json::{Value, json};

use super::json::Members;
use crate::pages;
use crate::policy::fold;
use crate::request::{Reply, fold_header_name, list_items};

const MCP_METHOD: HeaderName = HeaderName::from_static("mcp-method");
const MCP_NAME: HeaderName = HeaderName::from_static("mcp-name");
const MCP_PROTOCOL_VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");
/// From this revision on, headers repeat the method and the name. Revisions are dates, so they sort as text.
const FIRST_WITH_HEADERS: &str = "2026-07-28";
const VERSION_IN_META: &str = "io.modelcontextprotocol/protocolVersion";
const CALL: &str = "tools/call";
const LIST: &str = "tools/list";
const MAX_TOOL_NAME_BYTES: usize = 256;

/// JSON-RPC error codes. The last is in the range that is left to servers.
const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const HEADER_MISMATCH: i32 = -32020;
const FORBIDDEN: i32 = -32003;

#[derive(Default)]
pub struct Message {
    /// Null for a notification, and for a request without a body.
    id: Value,
    /// `None` for the client's answer to a request of the server.
    method: Option<String>,
    /// For `tools/call`.
    pub tool: Option<String>,
}

pub struct Unreadable {
    status: StatusCode,
    code: i32,
    pub sentence: &'static str,
    id: Value,
}

fn invalid(sentence: &'static str) -> Unreadable {
    Unreadable { status: StatusCode::BAD_REQUEST, code: INVALID_REQUEST, sentence, id: Value::Null }
}

fn mismatch(sentence: &'static str) -> Unreadable {
    Unreadable { code: HEADER_MISMATCH, ..invalid(sentence) }
}

impl Message {
    pub fn parse(head: &http::request::Parts, body: &[u8]) -> Result<Self, Unreadable> {
        let headers = &head.headers;
        if body.is_empty() {
            return Self::default().check_headers(headers, &Members::default());
        }
        if head.method != http::Method::POST {
            return Err(invalid("A message must be sent with POST."));
        }
        check_encoding(headers)?;
        let not_json = || Unreadable {
            code: PARSE_ERROR,
            ..invalid("The body is not one JSON object in UTF-8.")
        };
        let json = str::from_utf8(body).map_err(|_| not_json())?;
        if json.trim_start().starts_with('[') {
            return Err(invalid("A batch is not accepted. Send each message by itself."));
        }
        let top = Members::parse(json).ok_or_else(not_json)?;
        check_keys(&top, &["jsonrpc", "id", "method", "params"])?;
        let params = match top.get("params") {
            None | Some("null") => Members::default(),
            Some(json) => {
                Members::parse(json).ok_or_else(|| invalid("`params` is not an object."))?
            }
        };
        check_keys(&params, &["name", "uri"])?;

        let method = top.get("method").map(|_| method_of(&top)).transpose()?;
        let tool = (method.as_deref() == Some(CALL)).then(|| tool_of(&params)).transpose()?;
        let id = top.get("id").and_then(|id| serde_json::from_str(id).ok());
        let id = id.filter(|id: &Value| id.is_string() || id.is_number()).unwrap_or_default();
        Self { id, method, tool }.check_headers(headers, &params)
    }

    /// The answer to a call that `rule` refuses.
    pub fn forbidden(&self, rule: Option<&str>) -> Reply {
        let error = json!({ "code": FORBIDDEN, "message": "You may not call this tool.", "data": { "rule": rule } });
        pages::json(
            StatusCode::FORBIDDEN,
            &json!({ "jsonrpc": "2.0", "id": self.id, "error": error }),
        )
    }

    fn check_headers(self, headers: &HeaderMap, params: &Members<'_>) -> Result<Self, Unreadable> {
        match self.compare_headers(headers, params) {
            Ok(()) => Ok(self),
            Err(unreadable) => Err(Unreadable { id: self.id, ..unreadable }),
        }
    }

    /// Something behind the gateway may go by the headers rather than by the body.
    fn compare_headers(&self, headers: &HeaderMap, params: &Members<'_>) -> Result<(), Unreadable> {
        let version = mirrored(headers, &MCP_PROTOCOL_VERSION)?;
        let claimed = params
            .get("_meta")
            .and_then(Members::parse)
            .and_then(|meta| meta.text(VERSION_IN_META));
        let is_request = self.method.is_some() && !self.id.is_null();
        let are_required = is_request
            && [&version, &claimed]
                .into_iter()
                .flatten()
                .any(|version| version.as_str() >= FIRST_WITH_HEADERS);
        let disagree = |header: Option<String>, body: &Option<String>| {
            (header.is_some() || are_required) && header != *body
        };

        if claimed.is_some() && disagree(version, &claimed) {
            return Err(mismatch(
                "The MCP-Protocol-Version header is missing, or differs from the body.",
            ));
        }
        if disagree(mirrored(headers, &MCP_METHOD)?, &self.method) {
            return Err(mismatch("The Mcp-Method header is missing, or differs from the body."));
        }
        let name = mirrored(headers, &MCP_NAME)?;
        let in_body = match self.method.as_deref() {
            Some(CALL | "prompts/get") => params.text("name"),
            Some("resources/read") => params.text("uri"),
            _ => return Ok(()),
        };
        match disagree(name, &in_body) {
            true => Err(mismatch("The Mcp-Name header is missing, or differs from the body.")),
            false => Ok(()),
        }
    }
}

impl Unreadable {
    pub fn reply(&self) -> Reply {
        let error = json!({ "code": self.code, "message": self.sentence });
        pages::json(self.status, &json!({ "jsonrpc": "2.0", "id": self.id, "error": error }))
    }
}

/// A server would unpack the body or decode it by its `charset`, and then read other text.
fn check_encoding(headers: &HeaderMap) -> Result<(), Unreadable> {
    let unsupported =
        |sentence| Unreadable { status: StatusCode::UNSUPPORTED_MEDIA_TYPE, ..invalid(sentence) };
    if list_items(headers, header::CONTENT_ENCODING)
        .any(|coding| !coding.eq_ignore_ascii_case(b"identity"))
    {
        return Err(unsupported("A compressed body is not accepted."));
    }
    let types: Vec<_> = headers.get_all(header::CONTENT_TYPE).iter().collect();
    let is_json = |value: &[u8]| {
        let spelled =
            String::from_utf8_lossy(value).to_ascii_lowercase().replace([' ', '\t', '"'], "");
        matches!(
            spelled.trim_end_matches(';'),
            "application/json" | "application/json;charset=utf-8"
        )
    };
    match types[..] {
        [only] if is_json(only.as_bytes()) => Ok(()),
        _ => Err(unsupported("The Content-Type must be application/json, in UTF-8.")),
    }
}

/// Parsers differ in which of two equal keys they take. Go's and .NET's also match keys without
/// case, some without `_` and `-` too, and C's stop at a zero byte.
fn check_keys(object: &Members<'_>, decisive: &[&str]) -> Result<(), Unreadable> {
    let mut seen = HashSet::new();
    for (key, _) in &object.0 {
        let loose = fold(key.trim()).replace(['_', '-'], "");
        let is_misspelled = decisive.contains(&&*loose) && loose != *key;
        if is_misspelled || key.contains(char::is_control) || !seen.insert(fold(key)) {
            return Err(invalid(
                "A key is repeated, or is spelled in a way that servers read differently.",
            ));
        }
    }
    Ok(())
}

fn method_of(top: &Members<'_>) -> Result<String, Unreadable> {
    // Some servers map a method to a function's name, and lose its case and punctuation on the way.
    let letters =
        |text: &str| text.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "");
    let is_clear = |method: &String| {
        method.bytes().all(|b| b.is_ascii_graphic())
            && [CALL, LIST].iter().all(|known| method == known || letters(method) != letters(known))
    };
    top.text("method")
        .filter(is_clear)
        .ok_or_else(|| invalid("`method` is not a plain method name."))
}

fn tool_of(params: &Members<'_>) -> Result<String, Unreadable> {
    let is_clear = |name: &String| {
        (1..=MAX_TOOL_NAME_BYTES).contains(&name.len())
            && name.trim() == name
            && !name.contains(|c: char| c.is_control() || c == '\u{feff}')
    };
    params
        .text("name")
        .filter(is_clear)
        .ok_or_else(|| invalid("`params.name` is not a plain tool name."))
}

/// The value of a header that repeats a part of the body, after undoing `=?base64?…?=`.
fn mirrored(headers: &HeaderMap, name: &HeaderName) -> Result<Option<String>, Unreadable> {
    // Under CGI, `Mcp_Name` is the same variable as `Mcp-Name`.
    let mut sent =
        headers.iter().filter(|(other, _)| fold_header_name(other.as_str()) == name.as_str());
    let value = match (sent.next(), sent.next()) {
        (None, _) => return Ok(None),
        (Some((_, value)), None) => value.as_bytes(),
        _ => return Err(mismatch("An MCP header was sent more than once.")),
    };
    let decoded = match value.strip_prefix(b"=?base64?").and_then(|rest| rest.strip_suffix(b"?=")) {
        Some(encoded) => STANDARD.decode(encoded).ok(),
        None => Some(value.to_vec()),
    };
    let text = decoded.and_then(|bytes| String::from_utf8(bytes).ok());
    text.map(Some).ok_or_else(|| mismatch("An MCP header is not valid Base64 or UTF-8."))
}
