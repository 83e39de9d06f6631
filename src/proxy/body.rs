//! The body of an answer. A frame is read only when the client can take one, so a slow reader
//! slows the app and nothing piles up in between.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};

use super::pool::Lease;
use super::upload::{BodyError, Polled};
use super::watched::{Broken, Watched};

pub enum Body {
    Own(Bytes),
    App(Watched<PooledBody>),
    /// The app's body, changed on its way.
    Rewritten(Pin<Box<dyn HttpBody<Data = Bytes, Error = BodyError> + Send>>),
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        match &mut *self {
            Self::Own(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Rewritten(body) => body.as_mut().poll_frame(cx),
            Self::App(body) => body.poll_frame(cx).map_err(|broken| match broken {
                Broken::AccessEnded => "the caller's session ended".into(),
                Broken::Failed(error) => error.into(),
            }),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(bytes) => bytes.is_empty(),
            Self::App(body) => body.is_end_stream(),
            Self::Rewritten(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::App(body) => body.size_hint(),
            Self::Rewritten(body) => body.size_hint(),
        }
    }
}

/// The app's body. Its connection goes back to the pool once the body has been read to its end.
pub struct PooledBody {
    body: Incoming,
    lease: Option<Lease>,
}

impl PooledBody {
    pub fn new(body: Incoming, lease: Lease) -> Self {
        let mut pooled = Self { body, lease: Some(lease) };
        if pooled.body.is_end_stream() {
            pooled.release();
        }
        pooled
    }

    fn release(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.release();
        }
    }
}

impl HttpBody for PooledBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?;
        if frame.as_ref().is_none_or(Frame::is_trailers) || self.body.is_end_stream() {
            self.release();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
