//! The HTTP/2 connections to one app. Each worker thread keeps its own.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tokio::sync::watch;
use tokio::time::Instant;

use super::replay::Attempt;
use crate::buffers::SMALL_PIECE;
use crate::proxy::connect::Connector;
use crate::proxy::upload::Progress;
use crate::request::Fault;

/// RFC 9113 §6.5.2 asks every server to allow this many.
const STREAMS_PER_CONNECTION: usize = 100;
/// The flow-control window that a connection starts with (RFC 9113 §6.9.2).
const INITIAL_WINDOW: u64 = 65_535;
/// How much of an answer the app may send ahead. It is the same for all streams of a connection.
pub const LARGE_WINDOW: usize = 256 * 1024;
const SMALL_WINDOW: usize = 2 * SMALL_PIECE;
/// How long a connection that is no longer needed has to say goodbye.
const CLOSING_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Pool(ThreadLocal<Local>);

#[derive(Default)]
struct Local {
    /// Each stream holds a reference to its connection, which is how they are counted.
    open: Mutex<Vec<Arc<Connection>>>,
    connecting: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
pub struct Needs {
    /// The length of a body that the app may leave unread.
    pub unread_bytes: u64,
    pub has_large_window: bool,
}

pub struct Connection {
    pub sender: SendRequest<Attempt>,
    has_large_windows: bool,
    opened: Instant,
    is_retired: AtomicBool,
    /// The bytes of the bodies whose requests the app has not answered yet.
    unread: AtomicU64,
    tasks: watch::Sender<Option<OpenUpload>>,
}

/// Takes a body's length off its connection's count when it is dropped.
pub struct UnreadBody<'c>(&'c AtomicU64, u64);

/// Runs a connection's tasks, and ends them soon after the connection is dropped. One that is
/// writing to an app that does not read would otherwise keep its socket for ever.
#[derive(Clone)]
struct Tasks(watch::Receiver<Option<OpenUpload>>);

/// One that may outlast its answer, with how long it may stand still.
type OpenUpload = (Arc<Mutex<Progress>>, Duration);

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        let mut connection = self.0.clone();
        let dropped = async move {
            while connection.changed().await.is_ok() {}
            let upload = connection.borrow().clone();
            let is_moving =
                |(progress, limit): &OpenUpload| progress.lock().last_moved.elapsed() < *limit;
            loop {
                tokio::time::sleep(CLOSING_TIME).await;
                if !upload.as_ref().is_some_and(is_moving) {
                    break;
                }
            }
        };
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = task => {}
                () = dropped => {}
            }
        });
    }
}

impl Connection {
    pub fn count_as_unread(&self, length: u64) -> UnreadBody<'_> {
        self.unread.fetch_add(length, Relaxed);
        UnreadBody(&self.unread, length)
    }

    /// The connection then stays open after its answers, for as long as this upload moves.
    pub fn finish_upload(&self, upload: OpenUpload) {
        self.tasks.send_replace(Some(upload));
    }

    /// It gets no new requests.
    pub fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }

    fn is_usable(&self, connector: &Connector) -> bool {
        !self.sender.is_closed()
            && !self.is_retired.load(Relaxed)
            && self.opened.elapsed() < connector.max_age
    }
}

impl Drop for UnreadBody<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Pool {
    /// A connection whose window has room for the body, even if the app reads none of the others.
    pub fn reuse(&self, connector: &Connector, needs: Needs) -> Option<Arc<Connection>> {
        let fits = |connection: &&Arc<Connection>| {
            connection.has_large_windows == needs.has_large_window
                && connection.is_usable(connector)
                && (needs.unread_bytes == 0
                    || connection.unread.load(Relaxed) + needs.unread_bytes <= INITIAL_WINDOW)
                && Arc::strong_count(connection) <= STREAMS_PER_CONNECTION
        };
        self.0.get()?.open.lock().iter().find(fits).cloned()
    }

    pub async fn connect(
        &self,
        connector: &Connector,
        needs: Needs,
    ) -> Result<Arc<Connection>, Fault> {
        // Requests that come together share one new connection, but do not queue up behind failures.
        let local = self.0.get_or_default();
        let _turn =
            tokio::time::timeout(connector.upstream.connect_timeout, local.connecting.lock()).await;
        if let Some(connection) = self.reuse(connector, needs) {
            return Ok(connection);
        }
        let connection = open(connector, needs).await?;
        local.open.lock().push(connection.clone());
        Ok(connection)
    }

    pub fn sweep(&self, connector: &Connector) {
        for local in &self.0 {
            local.open.lock().retain(|connection| connection.is_usable(connector));
        }
    }
}

/// A connection that is in no pool, and closes after its request.
pub async fn open(connector: &Connector, needs: Needs) -> Result<Arc<Connection>, Fault> {
    let (alive, watching) = watch::channel(None);
    let tasks = Tasks(watching);
    let window = if needs.has_large_window { LARGE_WINDOW } else { SMALL_WINDOW } as u32;
    let mut builder = Builder::new(tasks.clone());
    // Each stream has room of its own, so that one slow client does not hold up the others.
    builder.initial_stream_window_size(window).initial_connection_window_size(64 * 1024 * 1024);
    builder.max_send_buf_size(2 * SMALL_PIECE).max_header_list_size(64 * 1024);
    let handshake = builder.handshake(TokioIo::new(connector.open("h2").await?));
    let (sender, connection) = handshake.await.map_err(|error| connector.down(&error))?;
    hyper::rt::Executor::execute(&tasks, connection);
    Ok(Arc::new(Connection {
        sender,
        has_large_windows: needs.has_large_window,
        opened: Instant::now(),
        is_retired: false.into(),
        unread: 0.into(),
        tasks: alive,
    }))
}
