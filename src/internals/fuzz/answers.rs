//! What must hold for whatever an app answers over HTTP/1. hyper's client is the yardstick.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use hyper::rt::ReadBufCursor;

use crate::proxy::{AnswerReader, Reuse, Step};

/// An answer that was read to its end.
#[derive(Debug, PartialEq)]
pub(super) struct Answer {
    status: StatusCode,
    fields: HeaderMap,
    /// After a 101, all that follows the head.
    body: Vec<u8>,
    trailers: HeaderMap,
}

#[derive(Debug, PartialEq)]
pub(super) struct Reading {
    /// `None` if it is malformed or cut short.
    pub answer: Option<Answer>,
    pub may_reuse: bool,
}

/// Of what an app sends before it closes the connection: it is read alike however it is cut into
/// pieces, and nothing is taken that hyper would refuse or read differently.
pub fn answer(input: &[u8]) {
    // Over this size, hyper's limits and ours differ.
    let input = &input[..input.len().min(8000)];
    for method in [Method::GET, Method::HEAD] {
        let [whole, in_pieces] = [input.len().max(1), 1]
            .map(|length| read_with_own(&method, &input.chunks(length).collect::<Vec<_>>()));
        assert_eq!(whole, in_pieces);
        if whole.answer.is_some() {
            assert_eq!(whole.answer, read_with_hyper(&method, &[input]));
        }
    }
}

pub(super) fn read_with_own(method: &Method, pieces: &[&[u8]]) -> Reading {
    let pieces = pieces.iter().filter(|piece| !piece.is_empty());
    let mut pieces = pieces.map(|piece| Bytes::copy_from_slice(piece)).peekable();
    let mut read = || -> io::Result<Reading> {
        let (mut reader, mut fields) =
            (AnswerReader::new(method == Method::HEAD), HeaderMap::new());
        let head = loop {
            reader.feed(pieces.next().ok_or(io::ErrorKind::UnexpectedEof)?);
            if let Some(head) = reader.head(&mut fields)? {
                break head;
            }
        };
        let mut answer = Answer::new(head.status, fields);
        loop {
            match reader.step()? {
                Step::Data(data) => answer.body.extend(data),
                Step::Trailers(trailers) => answer.trailers = trailers,
                Step::End => break,
                Step::NeedsMore => match pieces.next() {
                    Some(piece) => reader.feed(piece),
                    None => reader.feed_close()?,
                },
            }
        }
        let is_clean = reader.has_ended_cleanly() && pieces.peek().is_none();
        let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
        if is_upgrade {
            answer.body.extend(reader.into_unread().into_iter().chain(pieces.by_ref().flatten()));
        }
        let may_reuse = is_clean && !is_upgrade && head.reuse == Reuse::Safe;
        Ok(Reading { answer: Some(answer), may_reuse })
    };
    read().unwrap_or(Reading { answer: None, may_reuse: false })
}

pub(super) fn read_with_hyper(method: &Method, pieces: &[&[u8]]) -> Option<Answer> {
    let pieces = pieces.iter().filter(|piece| !piece.is_empty()).map(|piece| piece.to_vec());
    let app = ScriptedApp { was_asked: false, pieces: pieces.collect() };
    let exchange = async {
        let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .max_headers(1000)
            .handshake(app)
            .await
            .ok()?;
        tokio::spawn(connection.with_upgrades());
        let request = Request::builder().method(method).body(Empty::<Bytes>::new()).ok()?;
        let mut response = sender.send_request(request).await.ok()?;
        let mut answer = Answer::new(response.status(), response.headers().clone());
        if answer.status == StatusCode::SWITCHING_PROTOCOLS {
            let upgraded = hyper::upgrade::on(&mut response).await.ok()?;
            let rest = upgraded.downcast::<ScriptedApp>().ok()?;
            answer
                .body
                .extend(rest.read_buf.into_iter().chain(rest.io.pieces.into_iter().flatten()));
            return Some(answer);
        }
        let body = response.into_body().collect().await.ok()?;
        answer.trailers = body.trailers().cloned().unwrap_or_default();
        answer.body = body.to_bytes().into();
        Some(answer)
    };
    tokio::runtime::Builder::new_current_thread().build().expect("it starts").block_on(exchange)
}

impl Answer {
    /// Without the fields that only say how the body is framed, which no client gets as they are.
    fn new(status: StatusCode, mut fields: HeaderMap) -> Self {
        fields.remove(header::CONNECTION);
        fields.remove(header::CONTENT_LENGTH);
        Self { status, fields, body: Vec::new(), trailers: HeaderMap::new() }
    }
}

/// Sends one piece for each read once it has been asked, and then closes.
struct ScriptedApp {
    was_asked: bool,
    pieces: VecDeque<Vec<u8>>,
}

impl hyper::rt::Read for ScriptedApp {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut room: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.was_asked {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if let Some(mut piece) = self.pieces.pop_front() {
            let rest = piece.split_off(piece.len().min(room.remaining()));
            room.put_slice(&piece);
            if !rest.is_empty() {
                self.pieces.push_front(rest);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl hyper::rt::Write for ScriptedApp {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.was_asked = true;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
