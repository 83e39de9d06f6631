//! The connection of an answer, which may have begun before its request was sent in full.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use super::outgoing::{Outgoing, SendError};
use super::pool::Lease;
use super::reader::AnswerReader;
use crate::proxy::connect::Socket;

/// Dropping it closes the connection.
pub enum Link {
    Alone(Lease),
    /// The upload goes on in a task of its own, since the answer is polled only while its client reads.
    BesideUpload(Box<Uploading>),
}

pub struct Uploading {
    shared: Arc<Mutex<Shared>>,
    /// `None` once the upload may outlast the answer.
    task: Option<AbortHandle>,
    /// Whether the app may go on reading after its answer.
    may_read_on: bool,
}

pub struct Shared {
    /// `None` once the client's upload has broken off.
    lease: Option<Lease>,
    /// Whether the upload or the answer is done. The second of them releases the connection.
    is_half_done: bool,
    reader: Waker,
}

impl Link {
    pub fn new(
        lease: Lease,
        request: Outgoing,
        may_read_on: bool,
        response_timeout: Duration,
    ) -> Self {
        if request.is_sent() || request.has_failed() {
            return Self::Alone(lease);
        }
        let shared =
            Shared { lease: Some(lease), is_half_done: false, reader: Waker::noop().clone() };
        let shared = Arc::new(Mutex::new(shared));
        let task = tokio::spawn(upload(request, shared.clone(), response_timeout)).abort_handle();
        Self::BesideUpload(Box::new(Uploading { shared, task: Some(task), may_read_on }))
    }

    pub fn poll_socket<T>(
        &mut self,
        cx: &mut Context<'_>,
        read: impl FnOnce(&mut dyn Socket, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match self {
            Self::Alone(lease) => read(&mut *lease.connection.socket, cx),
            Self::BesideUpload(uploading) => {
                let mut shared = uploading.shared.lock();
                shared.reader.clone_from(cx.waker());
                let lease = shared
                    .lease
                    .as_mut()
                    .ok_or_else(|| io::Error::other("the upload broke off"))?;
                read(&mut *lease.connection.socket, cx)
            }
        }
    }

    /// For an answer that has been read to its end.
    pub fn finish(self, reader: &AnswerReader) {
        match self {
            Self::Alone(lease) if reader.has_ended_cleanly() => lease.release(),
            Self::BesideUpload(mut uploading) if uploading.may_read_on => {
                uploading.task = None;
                let mut shared = uploading.shared.lock();
                if !reader.has_ended_cleanly() {
                    shared.lease.iter_mut().for_each(Lease::close_afterwards);
                }
                shared.finish_half();
            }
            _ => {}
        }
    }
}

impl Drop for Uploading {
    fn drop(&mut self) {
        if let Some(task) = &self.task {
            task.abort();
        }
    }
}

impl Shared {
    fn finish_half(&mut self) {
        if std::mem::replace(&mut self.is_half_done, true)
            && let Some(lease) = self.lease.take()
        {
            lease.release();
        }
    }
}

async fn upload(mut request: Outgoing, shared: Arc<Mutex<Shared>>, response_timeout: Duration) {
    let progress = request.progress();
    let mut sending = poll_fn(|cx| {
        let mut shared = shared.lock();
        let Some(lease) = &mut shared.lease else { return Poll::Ready(()) };
        match ready!(request.poll_send(&mut *lease.connection.socket, cx)) {
            Ok(()) => shared.finish_half(),
            // The answer can still be read.
            Err(SendError::Connection(_)) => lease.close_afterwards(),
            // Only a close tells the app that the body is not whole.
            Err(SendError::Client) => {
                shared.lease = None;
                shared.reader.wake_by_ref();
            }
        }
        Poll::Ready(())
    });
    // Once the answer is over, nothing else would end an upload that the app does not read.
    let mut since = Instant::now();
    while timeout(response_timeout, &mut sending).await.is_err() {
        let has_moved =
            progress.as_ref().is_some_and(|progress| progress.lock().last_moved > since);
        if !has_moved && shared.lock().is_half_done {
            return;
        }
        since = Instant::now();
    }
}
