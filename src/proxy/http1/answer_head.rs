//! Reads the head of an answer, and works out how its body ends (RFC 9112 §6.3).

use std::io;
use std::mem::MaybeUninit;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};
use httparse::{ParserConfig, Status};
use hyper::ext::ReasonPhrase;

const USUAL_FIELDS: usize = 64;
pub const MAX_FIELDS: usize = 1000;

pub struct AnswerHead {
    pub status: StatusCode,
    /// `None` if it is the usual one.
    reason: Option<Box<ReasonPhrase>>,
    pub framing: Framing,
    pub reuse: Reuse,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    Length(u64),
    Chunks,
    UntilClose,
}

/// Whether the connection can carry another request after this answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reuse {
    Safe,
    /// The app may have meant the answer to end elsewhere.
    Doubtful,
    Never,
}

/// What the fields say about the body and the connection.
#[derive(Default)]
struct Declared {
    /// The inner `None` is for a length that is no number, or for two that differ.
    length: Option<Option<u64>>,
    has_several_lengths: bool,
    /// Whether the last coding is `chunked`. `None` without `Transfer-Encoding`.
    ends_with_chunked: Option<bool>,
    closes: bool,
    keeps_alive: bool,
}

impl AnswerHead {
    /// The head at the start of `input` and its length, or `None` if it is not complete. Its headers
    /// replace those in `fields`.
    pub fn parse(
        input: &Bytes,
        is_for_head: bool,
        fields: &mut HeaderMap,
    ) -> io::Result<Option<(Self, usize)>> {
        let mut room = [const { MaybeUninit::uninit() }; USUAL_FIELDS];
        let mut answer = httparse::Response::new(&mut []);
        match ParserConfig::default().parse_response_with_uninit_headers(
            &mut answer,
            input,
            &mut room,
        ) {
            Ok(Status::Complete(length)) => {
                Ok(Some((Self::of(&answer, input, is_for_head, fields)?, length)))
            }
            Ok(Status::Partial) => Ok(None),
            Err(_) => Self::parse_unusual(input, is_for_head, fields),
        }
    }

    /// Browsers take many fields, folded lines and a space before a colon. A line that is no field
    /// stays an error, as it may be a broken length.
    #[cold]
    fn parse_unusual(
        input: &Bytes,
        is_for_head: bool,
        fields: &mut HeaderMap,
    ) -> io::Result<Option<(Self, usize)>> {
        let mut room = vec![httparse::EMPTY_HEADER; MAX_FIELDS];
        let is_tidy = httparse::Response::new(&mut room).parse(input).is_ok();
        let mut answer = httparse::Response::new(&mut room);
        let parsed = ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response(&mut answer, input);
        let Status::Complete(length) = parsed.map_err(io::Error::other)? else { return Ok(None) };
        let mut head = Self::of(&answer, input, is_for_head, fields)?;
        if !is_tidy && head.reuse == Reuse::Safe {
            head.reuse = Reuse::Doubtful;
        }
        Ok(Some((head, length)))
    }

    fn of(
        answer: &httparse::Response<'_, '_>,
        input: &Bytes,
        is_for_head: bool,
        fields: &mut HeaderMap,
    ) -> io::Result<Self> {
        let status =
            StatusCode::from_u16(answer.code.unwrap_or_default()).map_err(io::Error::other)?;
        let reason = answer.reason.filter(|reason| Some(*reason) != status.canonical_reason());
        let is_http_11 = answer.version == Some(1);

        fields.clear();
        let mut declared = Declared::default();
        for field in &*answer.headers {
            let name = HeaderName::from_bytes(field.name.as_bytes()).map_err(io::Error::other)?;
            // Nearly every answer has this one, and it would only be removed again.
            if name == header::CONNECTION && field.value == b"keep-alive" {
                declared.keeps_alive = true;
                continue;
            }
            let value = HeaderValue::from_maybe_shared(input.slice_ref(field.value))
                .or_else(|_| HeaderValue::try_from(unfold(field.value)))
                .map_err(io::Error::other)?;
            declared.note(&name, value.as_bytes());
            fields.try_append(name, value).map_err(io::Error::other)?;
        }

        let has_no_body = is_for_head || matches!(status.as_u16(), 100..200 | 204 | 304);
        let (framing, is_doubtful) = declared.framing(has_no_body, is_http_11)?;
        if declared.ends_with_chunked.is_some() {
            fields.remove(header::CONTENT_LENGTH);
        } else if let (true, Some(Some(length))) = (declared.has_several_lengths, declared.length) {
            fields.insert(header::CONTENT_LENGTH, length.into());
        }
        let stays_open = !declared.closes && (is_http_11 || declared.keeps_alive);
        let reuse = match (stays_open && framing != Framing::UntilClose, is_doubtful) {
            (false, _) => Reuse::Never,
            (true, true) => Reuse::Doubtful,
            (true, false) => Reuse::Safe,
        };
        let reason =
            reason.and_then(|reason| ReasonPhrase::try_from(reason.as_bytes()).ok()).map(Box::new);
        Ok(Self { status, reason, framing, reuse })
    }

    pub fn into_response(self, fields: HeaderMap) -> Response<()> {
        let mut response = Response::new(());
        *response.status_mut() = self.status;
        *response.headers_mut() = fields;
        if let Some(reason) = self.reason {
            response.extensions_mut().insert(*reason);
        }
        response
    }
}

impl Declared {
    fn note(&mut self, name: &HeaderName, value: &[u8]) {
        let mut items = value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        if name == header::CONTENT_LENGTH {
            for length in items.map(decimal) {
                self.has_several_lengths = self.length.is_some();
                let agrees = self.length.is_none_or(|earlier| earlier == length);
                self.length = Some(if agrees { length } else { None });
            }
        } else if name == header::TRANSFER_ENCODING {
            self.ends_with_chunked =
                items.next_back().map(|last| last.eq_ignore_ascii_case(b"chunked"));
        } else if name == header::CONNECTION {
            for item in items {
                self.closes |= item.eq_ignore_ascii_case(b"close");
                self.keeps_alive |= item.eq_ignore_ascii_case(b"keep-alive");
            }
        }
    }

    /// Also says whether the app may have meant another.
    fn framing(&self, has_no_body: bool, is_http_11: bool) -> io::Result<(Framing, bool)> {
        Ok(match (self.ends_with_chunked, self.length) {
            // Some apps send the body that they have described, even where none is allowed.
            (coding, length) if has_no_body => (
                Framing::Length(0),
                coding.is_some() || length.is_some_and(|length| length != Some(0)),
            ),
            (Some(_), _) if !is_http_11 => {
                return Err(io::Error::other("an HTTP/1.0 answer has a Transfer-Encoding"));
            }
            (Some(true), length) => (Framing::Chunks, length.is_some()),
            (Some(false), _) | (None, None) => (Framing::UntilClose, false),
            (None, Some(Some(length))) => (Framing::Length(length), self.has_several_lengths),
            (None, Some(None)) => {
                return Err(io::Error::other("the answer's Content-Length is not one number"));
            }
        })
    }
}

/// Digits alone, with no sign.
fn decimal(text: &[u8]) -> Option<u64> {
    let add = |number: u64, digit: &u8| {
        number.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
    };
    let number = if text.is_empty() { None } else { text.iter().try_fold(0, add) };
    number.filter(|number| i64::try_from(*number).is_ok())
}

/// Joins the lines of a folded value (RFC 9112 §5.2).
fn unfold(value: &[u8]) -> Vec<u8> {
    value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect::<Vec<_>>().join(&b' ')
}
