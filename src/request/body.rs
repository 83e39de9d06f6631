//! The body of a request.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::{Instant, timeout_at};

use super::Fault;
use crate::buffers::{Budget, Reservation};

/// The body as the client sends it, or as the gateway has read it in full.
pub enum ClientBody {
    /// Over HTTP/2, with the room for what the client may send ahead.
    Streamed(Incoming, Option<Box<Reservation>>),
    Read(Bytes),
}

impl Body for ClientBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match &mut *self {
            Self::Streamed(body, room) => {
                let polled = Pin::new(&mut *body).poll_frame(cx);
                if body.is_end_stream() {
                    *room = None;
                }
                polled
            }
            Self::Read(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Streamed(body, _) => body.is_end_stream(),
            Self::Read(bytes) => bytes.is_empty(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Streamed(body, _) => body.size_hint(),
            Self::Read(bytes) => SizeHint::with_exact(bytes.len() as u64),
        }
    }
}

/// For a body that Doorward reads itself. Trailers are dropped. With `budget`, it is charged to that.
pub async fn read_body(
    mut body: ClientBody,
    max_bytes: usize,
    deadline: Duration,
    budget: Option<&Arc<Budget>>,
) -> Result<Bytes, Fault> {
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(Fault::body_too_large());
    }
    let deadline = Instant::now() + deadline;
    let (mut whole, mut room) = (Vec::new(), budget.map(Budget::empty));
    while let Some(frame) =
        timeout_at(deadline, body.frame()).await.map_err(|_| Fault::client_slow())?
    {
        let Ok(data) = frame.map_err(|_| Fault::broken_body())?.into_data() else { continue };
        let length = whole.len() + data.len();
        if length > max_bytes {
            return Err(Fault::body_too_large());
        }
        if let Some(held) = room {
            let grown = timeout_at(deadline, held.cover_message(length)).await;
            room = Some(grown.map_err(|_| {
                Fault::unavailable("`limits.buffer_memory` has no room for a message")
            })?);
        }
        whole.extend_from_slice(&data);
    }
    Ok(match room {
        Some(room) => room.keep_for(whole.into()),
        None => whole.into(),
    })
}
