//! The body of an answer that did not come whole with its head.

use std::cell::RefCell;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::io::{AsyncReadExt, ReadBuf};
use tokio::time::Instant;

use super::duplex::Link;
use super::reader::{AnswerReader, Step};
use crate::buffers::{Budget, Lender, SMALL_PIECE, Share};
use crate::proxy::body::StreamedBody;
use crate::proxy::connect::Socket;
use crate::proxy::upload::{BodyError, Polled};

/// Larger pieces cost memory and save no time.
const LARGE_PIECE: usize = 256 * 1024;
/// A client that takes longer over a piece gets smaller ones.
const SLOW: Duration = Duration::from_millis(100);

pub struct Download {
    reader: AnswerReader,
    /// `None` once the answer has ended.
    link: Option<Link>,
    budget: Arc<Budget>,
    lender: Lender,
    /// The size of the next read.
    piece_bytes: usize,
    /// When the last piece was handed on, if it filled its read.
    lent_at: Option<Instant>,
    /// It waits until what came before it has been written.
    error: Option<io::Error>,
}

impl Download {
    pub fn new(reader: AnswerReader, link: Link, budget: Arc<Budget>) -> Self {
        // One of unknown length may be a stream of small events.
        let piece_bytes = if reader.bytes_left().is_some() { LARGE_PIECE } else { SMALL_PIECE };
        Self {
            reader,
            link: Some(link),
            budget,
            lender: Lender::default(),
            piece_bytes,
            lent_at: None,
            error: None,
        }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Frame<Bytes>>>> {
        let frame = loop {
            match self.reader.step()? {
                Step::Data(data) => break Some(Frame::data(data)),
                Step::Trailers(trailers) => break Some(Frame::trailers(trailers)),
                Step::End => break None,
                Step::NeedsMore => match ready!(self.poll_piece(cx))? {
                    piece if piece.is_empty() => self.reader.feed_close()?,
                    piece => self.reader.feed(piece),
                },
            }
        };
        if self.reader.is_at_end()
            && let Some(link) = self.link.take()
        {
            link.finish(&self.reader);
        }
        Poll::Ready(Ok(frame))
    }

    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        ready!(self.lender.poll_at_most(0, cx));
        if let Some(lent_at) = self.lent_at.take() {
            let adapted =
                if lent_at.elapsed() < SLOW { self.piece_bytes * 4 } else { self.piece_bytes / 4 };
            self.piece_bytes = adapted.clamp(SMALL_PIECE, LARGE_PIECE);
        }
        let link =
            self.link.as_mut().ok_or_else(|| io::Error::other("the answer has broken off"))?;
        // The read has room for one more byte than is due, so that a surplus is noticed.
        let left = self.reader.bytes_left().and_then(|left| usize::try_from(left).ok());
        let wanted = self.piece_bytes.min(left.map_or(usize::MAX, |left| left.saturating_add(1)));
        let room = (wanted > SMALL_PIECE)
            .then(|| self.budget.reserve(wanted, Share::ThreeQuarters))
            .flatten();
        let piece = ready!(link.poll_socket(cx, |socket, cx| match room {
            Some(_) => poll_large_piece(socket, wanted, cx),
            None => poll_small_piece(socket, cx),
        }))?;
        if piece.len() >= SMALL_PIECE {
            self.lent_at = Some(Instant::now());
        } else if left.is_none() {
            self.piece_bytes = SMALL_PIECE;
        }
        Poll::Ready(Ok(self.lender.lend(piece, room)))
    }
}

/// Empty at the end of the stream. It is read into the thread's buffer and copied, so that a
/// connection holds no memory while it waits.
pub fn poll_small_piece(socket: &mut dyn Socket, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
    thread_local!(static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; SMALL_PIECE].into()));
    BUFFER.with_borrow_mut(|buffer| {
        let mut buffer = ReadBuf::new(buffer);
        ready!(Pin::new(socket).poll_read(cx, &mut buffer))?;
        Poll::Ready(Ok(Bytes::copy_from_slice(buffer.filled())))
    })
}

fn poll_large_piece(
    mut socket: &mut dyn Socket,
    bytes: usize,
    cx: &mut Context<'_>,
) -> Poll<io::Result<Bytes>> {
    let mut piece = Vec::with_capacity(bytes);
    ready!(pin!((&mut socket).read_buf(&mut piece)).poll(cx))?;
    Poll::Ready(Ok(piece.into()))
}

impl Body for Download {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Some(error) = self.error.take() {
            return Poll::Ready(Some(Err(error.into())));
        }
        match ready!(self.poll_next(cx)) {
            Ok(frame) => Poll::Ready(frame.map(Ok)),
            // At an error hyper drops what it has not written. A client that got nothing at all
            // might send its request again.
            Err(error) => {
                self.link = None;
                self.error = Some(error);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.reader.is_at_end()
    }

    fn size_hint(&self) -> SizeHint {
        self.reader.bytes_left().map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl StreamedBody for Download {
    fn waits_for_client(&self) -> bool {
        self.lender.lent() > 0
    }
}
