//! Turns the bytes of an answer into its head, the pieces of its body, and its trailers. It does no I/O.

use std::io;

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use memchr::{memchr, memchr_iter};

use super::answer_head::{AnswerHead, Framing, MAX_FIELDS};

const MAX_HEAD_BYTES: usize = 256 * 1024;
/// For a chunk's size with its extensions, and for all trailers.
const MAX_FRAMING_BYTES: usize = 16 * 1024;

#[derive(Clone)]
pub struct AnswerReader {
    unread: Bytes,
    next: Next,
    /// Whether the request's method is HEAD.
    is_for_head: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Next {
    Head,
    Bytes(u64),
    AllUntilClose,
    ChunkSize,
    ChunkBytes(u64),
    ChunkEnd,
    Trailers,
    Nothing,
}

pub enum Step {
    Data(Bytes),
    Trailers(HeaderMap),
    End,
    /// The reader then holds no part of what it was fed.
    NeedsMore,
}

impl AnswerReader {
    pub fn new(is_for_head: bool) -> Self {
        Self { unread: Bytes::new(), next: Next::Head, is_for_head }
    }

    pub fn feed(&mut self, bytes: Bytes) {
        self.unread =
            if self.unread.is_empty() { bytes } else { [&self.unread[..], &bytes].concat().into() };
    }

    /// The app has closed the connection.
    pub fn feed_close(&mut self) -> io::Result<()> {
        if self.next != Next::AllUntilClose {
            return Err(io::Error::other(
                "the app closed the connection before the end of its answer",
            ));
        }
        self.next = Next::Nothing;
        Ok(())
    }

    /// `None` until the final head is complete. Informational ones are skipped.
    pub fn head(&mut self, fields: &mut HeaderMap) -> io::Result<Option<AnswerHead>> {
        while let Some((head, length)) = AnswerHead::parse(&self.unread, self.is_for_head, fields)?
        {
            self.unread.advance(length);
            if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
                self.next = match head.framing {
                    Framing::Length(0) => Next::Nothing,
                    Framing::Length(length) => Next::Bytes(length),
                    Framing::Chunks => Next::ChunkSize,
                    Framing::UntilClose => Next::AllUntilClose,
                };
                return Ok(Some(head));
            }
        }
        if self.unread.len() >= MAX_HEAD_BYTES {
            return Err(io::Error::other("the answer's head is over 256 KiB"));
        }
        Ok(None)
    }

    /// The body, if its length is known and all of it has been fed.
    pub fn whole_body(&mut self) -> Option<Bytes> {
        let length = self.bytes_left().filter(|length| *length <= self.unread.len() as u64)?;
        self.next = Next::Nothing;
        Some(self.unread.split_to(length as usize))
    }

    /// Whether the body can be read to its end with what has been fed.
    pub fn has_whole_body(&self) -> bool {
        let mut ahead = self.clone();
        while let Ok(Step::Data(_) | Step::Trailers(_)) = ahead.step() {}
        ahead.is_at_end()
    }

    /// `None` if that is not known.
    pub fn bytes_left(&self) -> Option<u64> {
        match self.next {
            Next::Bytes(left) => Some(left),
            Next::Nothing => Some(0),
            _ => None,
        }
    }

    pub fn is_at_end(&self) -> bool {
        self.next == Next::Nothing
    }

    /// Whether the answer has ended, with no byte after it.
    pub fn has_ended_cleanly(&self) -> bool {
        self.is_at_end() && self.unread.is_empty()
    }

    pub fn into_unread(self) -> Bytes {
        self.unread
    }

    /// The next part of the body.
    pub fn step(&mut self) -> io::Result<Step> {
        loop {
            match self.next {
                Next::Nothing => return Ok(Step::End),
                Next::Head => return Err(io::Error::other("the answer has no head yet")),
                _ if self.unread.is_empty() => return self.needs_more(),
                Next::AllUntilClose => return Ok(Step::Data(std::mem::take(&mut self.unread))),
                Next::Bytes(left) => return Ok(self.data(left, Next::Bytes, Next::Nothing)),
                Next::ChunkBytes(left) => {
                    return Ok(self.data(left, Next::ChunkBytes, Next::ChunkEnd));
                }
                Next::ChunkEnd => match self.unread[..] {
                    [b'\r'] => return self.needs_more(),
                    [b'\r', b'\n', ..] => {
                        self.unread.advance(2);
                        self.next = Next::ChunkSize;
                    }
                    _ => return Err(io::Error::other("a chunk is longer than its size")),
                },
                Next::ChunkSize => {
                    let Some(end) = memchr(b'\n', &self.unread) else { return self.needs_more() };
                    let size = chunk_size(&self.unread[..end]);
                    self.next = match size
                        .ok_or_else(|| io::Error::other("a chunk's size is malformed"))?
                    {
                        0 => Next::Trailers,
                        size => Next::ChunkBytes(size),
                    };
                    self.unread.advance(end + 1);
                }
                Next::Trailers => {
                    let Some(length) = length_of_trailers(&self.unread)? else {
                        return self.needs_more();
                    };
                    let trailers = self.unread.split_to(length);
                    if trailers == "\r\n" {
                        self.next = Next::Nothing;
                        continue;
                    }
                    let trailers = parse_trailers(&trailers)?;
                    self.next = Next::Nothing;
                    return Ok(Step::Trailers(trailers));
                }
            }
        }
    }

    /// Takes up to `left` bytes. `more` is next if that leaves some to come, and else `then`.
    fn data(&mut self, left: u64, more: fn(u64) -> Next, then: Next) -> Step {
        let length = left.min(self.unread.len() as u64);
        self.next = if length < left { more(left - length) } else { then };
        Step::Data(self.unread.split_to(length as usize))
    }

    fn needs_more(&mut self) -> io::Result<Step> {
        if self.unread.len() >= MAX_FRAMING_BYTES {
            return Err(io::Error::other("a chunk's size or the trailers are over 16 KiB"));
        }
        self.unread = Bytes::copy_from_slice(&self.unread);
        Ok(Step::NeedsMore)
    }
}

/// `line` is without its line feed. Extensions are ignored.
fn chunk_size(line: &[u8]) -> Option<u64> {
    let line = line.strip_suffix(b"\r")?;
    let (digits, rest) =
        line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let after_spaces = rest.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
    if after_spaces.is_some_and(|byte| *byte != b';') || rest.contains(&b'\r') {
        return None;
    }
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

/// With the empty line that ends them. `None` if that has not come.
fn length_of_trailers(bytes: &[u8]) -> io::Result<Option<usize>> {
    let mut start = 0;
    for end in memchr_iter(b'\n', &bytes[..bytes.len().min(MAX_FRAMING_BYTES)]) {
        match bytes[start..end] {
            [b'\r'] => return Ok(Some(end + 1)),
            [.., b'\r'] => start = end + 1,
            _ => {
                return Err(io::Error::other("a line after the last chunk does not end with CRLF"));
            }
        }
    }
    Ok(None)
}

fn parse_trailers(bytes: &[u8]) -> io::Result<HeaderMap> {
    let mut room = vec![httparse::EMPTY_HEADER; memchr_iter(b'\n', bytes).count().min(MAX_FIELDS)];
    let httparse::Status::Complete((_, fields)) =
        httparse::parse_headers(bytes, &mut room).map_err(io::Error::other)?
    else {
        return Err(io::Error::other("the trailers are malformed"));
    };
    let mut trailers = HeaderMap::new();
    for field in fields {
        let name = HeaderName::try_from(field.name).map_err(io::Error::other)?;
        let value = HeaderValue::from_bytes(field.value).map_err(io::Error::other)?;
        trailers.try_append(name, value).map_err(io::Error::other)?;
    }
    Ok(trailers)
}
