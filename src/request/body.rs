//! The body of a request.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::Fault;
use crate::buffers::UploadMeter;

/// The body as the client sends it, or as the gateway has read it in full.
pub enum ClientBody {
    /// With a meter if it comes over HTTP/2.
    Streamed(Incoming, Option<Box<UploadMeter>>),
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
            Self::Streamed(body, meter) => {
                let polled = Pin::new(&mut *body).poll_frame(cx);
                if let Some(meter) = meter {
                    meter.note(match &polled {
                        Poll::Ready(Some(Ok(frame))) => frame.data_ref().map(Bytes::len),
                        _ => None,
                    });
                }
                if body.is_end_stream() {
                    *meter = None;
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

/// For a body that Doorward reads itself. Trailers are dropped.
pub async fn read_body(
    body: ClientBody,
    max_bytes: usize,
    deadline: Duration,
) -> Result<Bytes, Fault> {
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(Fault::body_too_large());
    }
    let read = tokio::time::timeout(deadline, Limited::new(body, max_bytes).collect());
    match read.await.map_err(|_| Fault::client_slow())? {
        Ok(whole) => Ok(whole.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(Fault::body_too_large()),
        Err(_) => Err(Fault::broken_body()),
    }
}
