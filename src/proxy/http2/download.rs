//! The body of an HTTP/2 app's answer.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Incoming, SizeHint};

use super::pool::Connection;
use crate::buffers::{Lender, Reservation};
use crate::proxy::body::StreamedBody;
use crate::proxy::upload::{BodyError, Polled};

/// What a stream with a large window may have handed on and not seen written.
pub const LARGE_PIECES: usize = 64 * 1024;

pub struct Download {
    body: Incoming,
    lender: Lender,
    /// For a large window.
    room: Option<Reservation>,
    /// It stays open, and counts this stream, until the body is dropped.
    _connection: Arc<Connection>,
}

impl Download {
    pub fn new(body: Incoming, connection: Arc<Connection>, room: Option<Reservation>) -> Self {
        Self { body, lender: Lender::default(), room, _connection: connection }
    }

    fn most_lent(&self) -> usize {
        if self.room.is_some() { LARGE_PIECES } else { 0 }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        ready!(self.lender.poll_at_most(self.most_lent(), cx));
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?;
        Poll::Ready(frame.map(|frame| Ok(frame.map_data(|data| self.lender.lend(data, None)))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl StreamedBody for Download {
    fn waits_for_client(&self) -> bool {
        self.lender.lent() > self.most_lent()
    }
}
