//! A request on its way to the app, with a framing of our own.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, header};
use hyper::body::{Body, Frame};
use parking_lot::Mutex;

use super::request_head::{Buffer, RequestHead, write_field};
use crate::buffers::SMALL_PIECE;
use crate::proxy::connect::Socket;
use crate::proxy::upload::{Progress, RequestBody};
use crate::request::{Fault, list_items};

/// Smaller pieces are copied, so that they go out with the head or with each other.
const JOIN_BELOW: usize = SMALL_PIECE / 2;

/// RFC 9110 §6.5.1.
static NEVER_TRAILERS: [HeaderName; 12] = [
    header::AUTHORIZATION,
    header::CACHE_CONTROL,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::HOST,
    header::MAX_FORWARDS,
    header::SET_COOKIE,
    header::TE,
    header::TRAILER,
    header::TRANSFER_ENCODING,
];

pub struct Outgoing {
    /// The head, and later whatever is written before the next large piece. Without a body it keeps
    /// the head, and so is the copy for a retry.
    buffer: Buffer,
    written: usize,
    upload: Option<Box<Upload>>,
    state: State,
    has_begun: bool,
    pub(super) authenticates: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Sending,
    Sent,
    Failed,
}

struct Upload {
    /// `None` once all of it is in the buffer or in `piece`.
    body: Option<RequestBody>,
    progress: Arc<Mutex<Progress>>,
    /// `None` if it goes in chunks.
    bytes_left: Option<u64>,
    /// A large piece, which follows the buffer.
    piece: Bytes,
    /// Those that the request has announced.
    trailers: Vec<HeaderName>,
}

pub enum SendError {
    /// The upload's `Progress` says why.
    Client,
    Connection(io::Error),
}

impl Outgoing {
    /// Ends the head with the body's length, or announces chunks. `sent` are the client's headers.
    pub fn new(head: RequestHead, body: RequestBody, sent: &HeaderMap) -> Self {
        let RequestHead { bytes: mut buffer, authenticates } = head;
        let bytes = &mut buffer.0;
        let upload = body.progress().map(|progress| {
            let announced = list_items(sent, header::TRAILER)
                .filter_map(|name| HeaderName::from_bytes(name).ok());
            Box::new(Upload {
                bytes_left: body.size_hint().exact(),
                body: Some(body),
                progress,
                piece: Bytes::new(),
                trailers: announced.filter(|name| !NEVER_TRAILERS.contains(name)).collect(),
            })
        });
        let length = match &upload {
            Some(upload) => upload.bytes_left,
            None => sent.contains_key(header::CONTENT_LENGTH).then_some(0),
        };
        if let Some(length) = length {
            bytes.extend_from_slice(b"Content-Length: ");
            bytes.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
            bytes.extend_from_slice(b"\r\n");
        } else if upload.is_some() {
            bytes.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        }
        bytes.extend_from_slice(b"\r\n");
        Self { buffer, written: 0, upload, state: State::Sending, has_begun: false, authenticates }
    }

    /// `None` without a body.
    pub fn progress(&self) -> Option<Arc<Mutex<Progress>>> {
        self.upload.as_ref().map(|upload| upload.progress.clone())
    }

    pub fn has_body(&self) -> bool {
        self.upload.is_some()
    }

    /// Whether any of it has been written.
    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    pub fn is_sent(&self) -> bool {
        self.state == State::Sent
    }

    pub fn has_failed(&self) -> bool {
        self.state == State::Failed
    }

    /// For another connection. A request with a body must not have begun.
    pub fn rewind(&mut self) {
        self.written = 0;
        self.has_begun = false;
        self.state = State::Sending;
    }

    /// Once it has been ready, it does nothing more.
    pub fn poll_send(
        &mut self,
        socket: &mut dyn Socket,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), SendError>> {
        if self.state != State::Sending {
            return Poll::Ready(Ok(()));
        }
        let outcome = ready!(self.poll_write(Pin::new(socket), cx));
        self.state = if outcome.is_ok() { State::Sent } else { State::Failed };
        Poll::Ready(outcome)
    }

    fn poll_write(
        &mut self,
        mut socket: Pin<&mut dyn Socket>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), SendError>> {
        loop {
            let buffer = &mut self.buffer.0;
            if let Some(upload) = &mut self.upload {
                buffer.drain(..std::mem::take(&mut self.written));
                upload.take_frames(buffer, cx)?;
            }
            let unwritten = &buffer[self.written..];
            let piece = self.upload.as_ref().map_or(&[][..], |upload| &upload.piece);
            let written = match (unwritten, piece) {
                ([], []) => {
                    ready!(socket.poll_flush(cx)).map_err(SendError::Connection)?;
                    let awaits_client =
                        self.upload.as_ref().is_some_and(|upload| upload.body.is_some());
                    return if awaits_client { Poll::Pending } else { Poll::Ready(Ok(())) };
                }
                (only, []) | ([], only) => socket.as_mut().poll_write(cx, only),
                _ => socket.as_mut().poll_write_vectored(cx, &[unwritten, piece].map(IoSlice::new)),
            };
            let written = ready!(written).map_err(SendError::Connection)?;
            if written == 0 {
                return Poll::Ready(Err(SendError::Connection(io::ErrorKind::WriteZero.into())));
            }
            self.has_begun = true;
            let of_buffer = written.min(unwritten.len());
            self.written += of_buffer;
            if let Some(upload) = &mut self.upload
                && written > of_buffer
            {
                upload.piece.advance(written - of_buffer);
                if upload.piece.is_empty() {
                    // An empty `Bytes` would still hold its memory.
                    upload.piece = Bytes::new();
                    upload.end_chunk(buffer);
                }
            }
        }
    }
}

impl Upload {
    /// Takes what the client has sent, until there is enough to write.
    fn take_frames(&mut self, buffer: &mut Vec<u8>, cx: &mut Context<'_>) -> Result<(), SendError> {
        while self.piece.is_empty()
            && buffer.len() < JOIN_BELOW
            && let Some(body) = &mut self.body
            && let Poll::Ready(frame) = Pin::new(body).poll_frame(cx)
        {
            match frame.transpose().map_err(|_| SendError::Client)?.map(Frame::into_data) {
                Some(Ok(data)) => self.add(data, buffer)?,
                Some(Err(frame)) => self.end(frame.into_trailers().ok(), buffer)?,
                None => self.end(None, buffer)?,
            }
        }
        Ok(())
    }

    fn add(&mut self, data: Bytes, buffer: &mut Vec<u8>) -> Result<(), SendError> {
        match self.bytes_left {
            Some(left) => {
                let left =
                    left.checked_sub(data.len() as u64).ok_or_else(|| self.note_wrong_length())?;
                self.bytes_left = Some(left);
                if left == 0 {
                    self.body = None;
                }
            }
            // An empty chunk would end the body.
            None if data.is_empty() => return Ok(()),
            // Writing to a vector cannot fail.
            None => drop(write!(buffer, "{:X}\r\n", data.len())),
        }
        if data.len() < JOIN_BELOW {
            buffer.extend_from_slice(&data);
            self.end_chunk(buffer);
        } else {
            self.piece = data;
        }
        Ok(())
    }

    fn end_chunk(&self, buffer: &mut Vec<u8>) {
        if self.bytes_left.is_none() {
            buffer.extend_from_slice(b"\r\n");
        }
    }

    fn end(&mut self, trailers: Option<HeaderMap>, buffer: &mut Vec<u8>) -> Result<(), SendError> {
        match self.bytes_left {
            Some(0) => {}
            Some(_) => return Err(self.note_wrong_length()),
            None => {
                buffer.extend_from_slice(b"0\r\n");
                for (name, value) in
                    trailers.iter().flatten().filter(|(name, _)| self.trailers.contains(name))
                {
                    write_field(buffer, name, value);
                }
                buffer.extend_from_slice(b"\r\n");
            }
        }
        self.body = None;
        Ok(())
    }

    fn note_wrong_length(&self) -> SendError {
        self.progress.lock().fault = Some(Fault::broken_body());
        SendError::Client
    }
}
