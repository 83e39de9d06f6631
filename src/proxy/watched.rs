//! A body that is broken off when its caller loses access.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::request::Fault;

/// Resolves when the caller who was admitted would no longer be.
pub type AccessWatch = BoxFuture<'static, ()>;

/// A body of known length up to this is over too soon to be worth watching.
const SMALL: u64 = 64 * 1024;

pub enum Watched<B> {
    Not(B),
    /// The watch runs as a task of its own. A body is polled only while its reader has room, and
    /// a check that was paused halfway would keep hold of a connection to the store.
    By(AbortHandle, Arc<Mutex<Slot<B>>>),
}

/// The body and the task that reads it. `None` once access has ended.
pub struct Slot<B>(Option<(B, Waker)>);

pub enum Broken {
    AccessEnded,
    Failed(hyper::Error),
}

pub fn session_ended() -> Fault {
    Fault::forbidden("Your session ended while this request was under way.")
}

/// Whether a body is large, or of unknown length.
pub fn is_stream(body: &impl Body) -> bool {
    body.size_hint().exact().is_none_or(|length| length > SMALL)
}

impl<B: Body<Data = Bytes, Error = hyper::Error> + Unpin + Send + 'static> Watched<B> {
    pub fn new(body: B, watch: impl FnOnce() -> Option<AccessWatch>) -> Self {
        let Some(watch) = is_stream(&body).then(watch).flatten() else { return Self::Not(body) };
        let slot = Arc::new(Mutex::new(Slot(Some((body, Waker::noop().clone())))));
        let watched = slot.clone();
        let task = tokio::spawn(async move {
            watch.await;
            if let Some((_, reader)) = watched.lock().0.take() {
                reader.wake();
            }
        });
        Self::By(task.abort_handle(), slot)
    }

    pub fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        match self {
            Self::Not(body) => Pin::new(body).poll_frame(cx).map_err(Broken::Failed),
            Self::By(_, slot) => match &mut slot.lock().0 {
                Some((body, reader)) => {
                    reader.clone_from(cx.waker());
                    Pin::new(body).poll_frame(cx).map_err(Broken::Failed)
                }
                None => Poll::Ready(Some(Err(Broken::AccessEnded))),
            },
        }
    }

    pub fn is_end_stream(&self) -> bool {
        self.inspect(B::is_end_stream)
    }

    pub fn size_hint(&self) -> SizeHint {
        self.inspect(B::size_hint)
    }

    /// The default once access has ended, so that the reader polls again and gets the error.
    fn inspect<T: Default>(&self, property: impl Fn(&B) -> T) -> T {
        match self {
            Self::Not(body) => property(body),
            Self::By(_, slot) => {
                slot.lock().0.as_ref().map(|(body, _)| property(body)).unwrap_or_default()
            }
        }
    }
}

impl<B> Drop for Watched<B> {
    fn drop(&mut self) {
        if let Self::By(task, _) = self {
            task.abort();
        }
    }
}
