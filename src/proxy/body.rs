//! The body of an answer. A piece is read only once the last one has been written, so a slow client
//! slows the app and nothing piles up in between.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame, SizeHint};

use super::upload::{BodyError, Polled};
use super::watched::{Broken, Watched};

pub enum Body {
    Whole(Bytes),
    Streamed(Pin<Box<dyn StreamedBody>>),
}

pub trait StreamedBody: HttpBody<Data = Bytes, Error = BodyError> + Send {
    /// Whether it has no more to give because the client has not taken what it gave.
    fn waits_for_client(&self) -> bool;
}

impl Body {
    pub fn waits_for_client(&self) -> bool {
        matches!(self, Self::Streamed(body) if body.waits_for_client())
    }
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        match &mut *self {
            Self::Whole(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Streamed(body) => body.as_mut().poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Streamed(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streamed(body) => body.size_hint(),
        }
    }
}

impl HttpBody for Watched<Body> {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        self.poll_watched(cx).map_err(|broken| match broken {
            Broken::AccessEnded => "the caller's session ended".into(),
            Broken::Failed(error) => error,
        })
    }

    fn is_end_stream(&self) -> bool {
        self.inspect(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.inspect(Body::size_hint)
    }
}

impl StreamedBody for Watched<Body> {
    fn waits_for_client(&self) -> bool {
        self.inspect(Body::waits_for_client)
    }
}
