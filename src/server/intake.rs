//! How much is read from a client at a time, which bounds what its uploads hold.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use crate::buffers::{Budget, Reservation, SMALL_PIECE, Share};

/// The most that hyper reads at once on HTTP/1.
pub const LARGE_READ: usize = 256 * 1024;
/// hyper doubles its buffer whenever a read fills it, so this stays just below.
const SMALL_READ: usize = SMALL_PIECE - 1;

pub enum Intake {
    Http1 {
        budget: Arc<Budget>,
        was_filled: bool,
    },
    /// hyper keeps its large buffer for as long as the connection lasts.
    Http1InBulk {
        _room: Reservation,
    },
    /// Flow control bounds its uploads.
    Http2,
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
            Self::Http1InBulk { .. } | Self::Http2 => return Pin::new(stream).poll_read(cx, buf),
        }
        Poll::Ready(Ok(()))
    }
}
