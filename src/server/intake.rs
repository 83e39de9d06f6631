//! How much is read from a client at a time, which bounds what its uploads hold.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::time::{Sleep, sleep};

use crate::buffers::{Budget, Reservation, SMALL_PIECE, Share, UnreadUploads};

/// The most that hyper reads at once on HTTP/1.
pub const LARGE_READ: usize = 256 * 1024;
/// hyper doubles its buffer whenever a read fills it, so this stays just below.
const SMALL_READ: usize = SMALL_PIECE - 1;
/// How often a connection that waits for the budget asks again.
const RETRY_EVERY: Duration = Duration::from_millis(250);

pub enum Intake {
    Http1 {
        budget: Arc<Budget>,
        was_filled: bool,
    },
    /// hyper keeps its large buffer for as long as the connection lasts.
    Http1InBulk {
        _room: Reservation,
    },
    Http2 {
        uploads: Arc<UnreadUploads>,
        retry: Option<Pin<Box<Sleep>>>,
    },
}

impl Intake {
    pub fn poll_read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        match self {
            Self::Http1 { budget, was_filled } => {
                // One piece is being written to the app, and one waits behind it.
                if *was_filled && let Some(room) = budget.reserve(2 * LARGE_READ, Share::Half) {
                    *self = Self::Http1InBulk { _room: room };
                    return Pin::new(stream).poll_read(cx, buf);
                }
                if buf.remaining() <= SMALL_READ {
                    return Pin::new(stream).poll_read(cx, buf);
                }
                ready!(Pin::new(&mut stream.take(SMALL_READ as u64)).poll_read(cx, buf))?;
                *was_filled = buf.filled().len() - before == SMALL_READ;
            }
            Self::Http1InBulk { .. } => return Pin::new(stream).poll_read(cx, buf),
            Self::Http2 { uploads, retry } => {
                while uploads.poll_room(cx).is_pending() {
                    ready!(
                        retry.get_or_insert_with(|| Box::pin(sleep(RETRY_EVERY))).as_mut().poll(cx)
                    );
                    *retry = None;
                }
                ready!(Pin::new(stream).poll_read(cx, buf))?;
                uploads.note_read(buf.filled().len() - before);
            }
        }
        Poll::Ready(Ok(()))
    }
}
