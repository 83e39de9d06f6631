//! A body that is broken off when its caller loses access.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::body::{Body, Frame};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::request::Fault;

/// Resolves when a stream is to be closed.
pub type AccessWatch = BoxFuture<'static, StreamEnd>;

#[derive(Clone, Copy)]
pub enum StreamEnd {
    /// The caller who was admitted would no longer be.
    AccessEnded,
    /// The gateway is stopping, and the stream would never end by itself.
    Shutdown,
}

/// What the watch of a stream needs to know about it.
#[derive(Default)]
pub struct Stream {
    /// A WebSocket or an event stream. It has no end of its own, and its client reconnects.
    pub is_endless: bool,
    /// For a stream on which the client sends.
    pub activity: Option<ClientActivity>,
}

/// Whether the client has sent something since the watch last looked.
#[derive(Clone, Default)]
pub struct ClientActivity(Arc<AtomicBool>);

impl ClientActivity {
    pub fn note(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

/// A body of known length up to this is over too soon to be worth watching.
const SMALL: u64 = 64 * 1024;

pub enum Watched<B> {
    Not(B),
    /// The watch runs as a task of its own. A body is polled only while its reader has room, and
    /// a check that was paused halfway would keep hold of a connection to the store.
    By(AbortHandle, Arc<Mutex<Slot<B>>>),
}

pub enum Slot<B> {
    /// The body, and the task that reads it.
    Open(B, Waker),
    Closed(StreamEnd),
}

pub enum Broken<E> {
    AccessEnded,
    Failed(E),
}

type WatchedFrame<E> = Result<Frame<Bytes>, Broken<E>>;

pub fn session_ended() -> Fault {
    Fault::forbidden("Your session ended while this request was under way.")
}

/// Whether a body is large, or of unknown length.
pub fn is_stream(body: &impl Body) -> bool {
    body.size_hint().exact().is_none_or(|length| length > SMALL)
}

impl<B: Body<Data = Bytes> + Unpin + Send + 'static> Watched<B> {
    pub fn new(body: B, watch: impl FnOnce() -> AccessWatch) -> Self {
        if !is_stream(&body) {
            return Self::Not(body);
        }
        let slot = Arc::new(Mutex::new(Slot::Open(body, Waker::noop().clone())));
        let (watch, watched) = (watch(), slot.clone());
        let task = tokio::spawn(async move {
            let end = watch.await;
            if let Slot::Open(_, reader) =
                std::mem::replace(&mut *watched.lock(), Slot::Closed(end))
            {
                reader.wake();
            }
        });
        Self::By(task.abort_handle(), slot)
    }

    pub fn poll_watched(&mut self, cx: &mut Context<'_>) -> Poll<Option<WatchedFrame<B::Error>>> {
        match self {
            Self::Not(body) => Pin::new(body).poll_frame(cx).map_err(Broken::Failed),
            Self::By(_, slot) => match &mut *slot.lock() {
                Slot::Open(body, reader) => {
                    reader.clone_from(cx.waker());
                    Pin::new(body).poll_frame(cx).map_err(Broken::Failed)
                }
                Slot::Closed(StreamEnd::AccessEnded) => Poll::Ready(Some(Err(Broken::AccessEnded))),
                Slot::Closed(StreamEnd::Shutdown) => Poll::Ready(None),
            },
        }
    }

    /// The default once the stream is closed, so that the reader polls again and learns how it ended.
    pub fn inspect<T: Default>(&self, property: impl Fn(&B) -> T) -> T {
        match self {
            Self::Not(body) => property(body),
            Self::By(_, slot) => match &*slot.lock() {
                Slot::Open(body, _) => property(body),
                Slot::Closed(_) => T::default(),
            },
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
