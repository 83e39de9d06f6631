//! A body that is broken off when its caller loses access.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::pool::Lease;
use crate::request::Fault;

/// Resolves when the caller who was admitted would be admitted no more.
pub type AccessWatch = BoxFuture<'static, ()>;

/// A body of known length up to this is no stream, and is not watched.
const SMALL: u64 = 64 * 1024;

pub enum Watched {
    Not(Source),
    /// The cutoff runs as a task of its own. A body is polled only while its reader has room, and
    /// a check that stood still halfway would keep hold of a connection to the store.
    By(AbortHandle, Arc<Mutex<Slot>>),
}

pub struct Source {
    body: Incoming,
    /// The connection goes back to its pool once the body has been read to its end.
    lease: Option<Lease>,
}

/// Empty after the cutoff.
pub struct Slot(Option<(Source, Waker)>);

pub enum Broken {
    CutOff,
    Failed(hyper::Error),
}

pub type Polled = Poll<Option<Result<Frame<Bytes>, Broken>>>;

pub fn session_ended() -> Fault {
    Fault::forbidden("Your session ended while this request was under way.")
}

impl Watched {
    pub fn new(
        body: Incoming,
        lease: Option<Lease>,
        cutoff: impl Fn() -> Option<AccessWatch>,
    ) -> Self {
        let is_stream = body.size_hint().exact().is_none_or(|length| length > SMALL);
        let mut source = Source { body, lease };
        source.release_if(source.body.is_end_stream());
        let Some(cutoff) = is_stream.then(cutoff).flatten() else { return Self::Not(source) };

        let slot = Arc::new(Mutex::new(Slot(Some((source, Waker::noop().clone())))));
        let watched = slot.clone();
        let task = tokio::spawn(async move {
            cutoff.await;
            if let Some((_, reader)) = watched.lock().0.take() {
                reader.wake();
            }
        });
        Self::By(task.abort_handle(), slot)
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        match self {
            Self::Not(source) => source.poll_frame(cx),
            Self::By(_, slot) => match &mut slot.lock().0 {
                Some((source, reader)) => {
                    reader.clone_from(cx.waker());
                    source.poll_frame(cx)
                }
                None => Poll::Ready(Some(Err(Broken::CutOff))),
            },
        }
    }

    pub fn is_end_stream(&self) -> bool {
        self.ask(Incoming::is_end_stream)
    }

    pub fn size_hint(&self) -> SizeHint {
        self.ask(Incoming::size_hint)
    }

    fn ask<T: Default>(&self, question: impl Fn(&Incoming) -> T) -> T {
        match self {
            Self::Not(source) => question(&source.body),
            Self::By(_, slot) => {
                slot.lock().0.as_ref().map(|(source, _)| question(&source.body)).unwrap_or_default()
            }
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        if let Self::By(task, _) = self {
            task.abort();
        }
    }
}

impl Source {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        let frame =
            ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose().map_err(Broken::Failed)?;
        self.release_if(
            frame.as_ref().is_none_or(|frame| frame.is_trailers() || self.body.is_end_stream()),
        );
        Poll::Ready(frame.map(Ok))
    }

    fn release_if(&mut self, ended: bool) {
        if let Some(lease) = self.lease.take_if(|_| ended) {
            lease.give_back();
        }
    }
}
