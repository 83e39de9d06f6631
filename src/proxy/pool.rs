//! The open connections to one app. Each worker thread keeps its own, so that none waits for another.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hyper::client::conn::{http1, http2};
use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tokio::time::{Instant, Sleep, sleep};

use super::connect::Connector;
use super::connection_auth::{Owner, Sender};
use super::upload::RequestBody;
use crate::config::{Address, Upstream};
use crate::request::{Fault, unbracketed};

const MAX_IDLE_CONNECTIONS: usize = 1024;
pub const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
/// A connection to a name takes new requests for this long, so that traffic follows the name.
const MAX_AGE_BY_NAME: Duration = Duration::from_secs(10);
/// RFC 9113 §6.5.2 asks every server to allow this many.
const STREAMS_PER_CONNECTION: usize = 100;

/// The flow-control window that a connection starts with (RFC 9113 §6.9.2).
const INITIAL_WINDOW: u64 = 65_535;

pub struct Pool {
    connector: Connector,
    max_age: Duration,
    local: ThreadLocal<Arc<Local>>,
}

/// The locks are there for the sweep, and are otherwise never contended.
#[derive(Default)]
pub struct Local {
    /// HTTP/1 connections that any client may use, oldest first.
    shared: Mutex<VecDeque<Idle>>,
    /// HTTP/1 connections that one client has authenticated, oldest first.
    owned: Mutex<VecDeque<Idle>>,
    /// Each stream holds a reference to its connection, which is how they are counted.
    multiplexed: Mutex<Vec<Arc<Http2Connection>>>,
    connecting: tokio::sync::Mutex<()>,
}

struct Idle {
    connection: Http1Connection,
    since: Instant,
}

pub struct Http1Connection {
    pub sender: http1::SendRequest<RequestBody>,
    /// Once set, the connection never serves another client.
    pub owner: Option<Box<Owner>>,
    /// For the wait for each answer. Moving a timer to a later time costs far less than a new one.
    pub timer: Pin<Box<Sleep>>,
    opened: Instant,
}

pub struct Http2Connection {
    pub sender: http2::SendRequest<RequestBody>,
    opened: Instant,
    /// The bytes of the bodies whose requests the app has not answered yet.
    unread: AtomicU64,
}

/// Takes a body's length off its connection's count when it is dropped.
pub struct UnreadBody<'c>(&'c AtomicU64, u64);

impl Http2Connection {
    pub fn count_as_unread(&self, length: u64) -> UnreadBody<'_> {
        self.unread.fetch_add(length, Relaxed);
        UnreadBody(&self.unread, length)
    }
}

impl Drop for UnreadBody<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// A connection in use. Dropping an HTTP/1 connection closes it.
pub enum Lease {
    /// With the pool to go back to, or `None` if it is to be closed after this answer.
    Http1(Http1Connection, Option<Arc<Local>>),
    Http2(Arc<Http2Connection>),
}

impl Lease {
    pub fn release(self) {
        let Self::Http1(connection, Some(home)) = self else { return };
        let mut idle =
            if connection.owner.is_some() { home.owned.lock() } else { home.shared.lock() };
        if idle.len() >= MAX_IDLE_CONNECTIONS {
            idle.pop_front();
        }
        idle.push_back(Idle { connection, since: Instant::now() });
    }
}

impl Pool {
    pub fn new(upstream: Upstream) -> Self {
        let by_name = match &upstream.address {
            Address::Http(origin) | Address::H2c(origin) | Address::Https(origin, _) => {
                unbracketed(&origin.host).parse::<std::net::IpAddr>().is_err()
            }
            Address::Unix(_) => false,
        };
        let max_age = if by_name { MAX_AGE_BY_NAME } else { Duration::MAX };
        Self { connector: Connector::new(upstream), max_age, local: ThreadLocal::new() }
    }

    pub fn upstream(&self) -> &Upstream {
        &self.connector.upstream
    }

    /// The connection that this sender has authenticated, if it is still open.
    pub fn reuse_owned(&self, sender: Sender<'_>, max_idle: Duration) -> Option<Lease> {
        let local = self.local.get()?;
        let mut owned = local.owned.lock();
        if owned.is_empty() {
            return None;
        }
        let owner = sender.as_owner();
        let fits = |connection: &Http1Connection| connection.owner.as_deref() == Some(&owner);
        Some(Lease::Http1(
            take_newest(&mut owned, Instant::now(), max_idle, fits)?,
            Some(local.clone()),
        ))
    }

    pub fn reuse_http1(&self, max_idle: Duration) -> Option<Lease> {
        let (local, now) = (self.local.get()?, Instant::now());
        let fits = |connection: &Http1Connection| now - connection.opened < self.max_age;
        Some(Lease::Http1(
            take_newest(&mut local.shared.lock(), now, max_idle, fits)?,
            Some(local.clone()),
        ))
    }

    /// A connection whose window has room for a body of this length, even if the app reads none
    /// of the others.
    pub fn reuse_http2(&self, length: u64) -> Option<Lease> {
        let all = self.local.get()?.multiplexed.lock();
        let has_room = |connection: &&Arc<Http2Connection>| {
            connection.sender.is_ready()
                && connection.opened.elapsed() < self.max_age
                && (length == 0 || connection.unread.load(Relaxed) + length <= INITIAL_WINDOW)
                && Arc::strong_count(connection) <= STREAMS_PER_CONNECTION
        };
        all.iter().find(has_room).cloned().map(Lease::Http2)
    }

    pub async fn connect_http1(&self) -> Result<Lease, Fault> {
        let connection = Http1Connection {
            sender: self.connector.http1().await?,
            owner: None,
            timer: Box::pin(sleep(Duration::ZERO)),
            opened: Instant::now(),
        };
        Ok(Lease::Http1(connection, Some(self.local.get_or_default().clone())))
    }

    pub async fn connect_shared_http2(&self, length: u64) -> Result<Lease, Fault> {
        // Requests that come together share one new connection, but do not queue up behind failures.
        let local = self.local.get_or_default().clone();
        let _turn =
            tokio::time::timeout(self.upstream().connect_timeout, local.connecting.lock()).await;
        if let Some(lease) = self.reuse_http2(length) {
            return Ok(lease);
        }
        let connection = self.open_http2().await?;
        local.multiplexed.lock().push(connection.clone());
        Ok(Lease::Http2(connection))
    }

    /// A connection for one request, which closes after it.
    pub async fn connect_single_http2(&self) -> Result<Lease, Fault> {
        self.open_http2().await.map(Lease::Http2)
    }

    pub fn sweep(&self) {
        let is_usable = |idle: &Idle| {
            !idle.connection.sender.is_closed() && idle.since.elapsed() < MAX_IDLE_TIME
        };
        for local in &self.local {
            local
                .shared
                .lock()
                .retain(|idle| is_usable(idle) && idle.connection.opened.elapsed() < self.max_age);
            local.owned.lock().retain(is_usable);
            local.multiplexed.lock().retain(|connection| {
                !connection.sender.is_closed() && connection.opened.elapsed() < self.max_age
            });
        }
    }

    async fn open_http2(&self) -> Result<Arc<Http2Connection>, Fault> {
        Ok(Arc::new(Http2Connection {
            sender: self.connector.http2().await?,
            opened: Instant::now(),
            unread: AtomicU64::new(0),
        }))
    }
}

fn take_newest(
    idle: &mut VecDeque<Idle>,
    now: Instant,
    max_idle: Duration,
    fits: impl Fn(&Http1Connection) -> bool,
) -> Option<Http1Connection> {
    // A connection that is not ready has closed, or is still busy with an upload that was answered early.
    let newest = idle
        .iter()
        .rposition(|idle| idle.connection.sender.is_ready() && fits(&idle.connection))?;
    if now - idle[newest].since >= max_idle {
        return None;
    }
    idle.remove(newest).map(|idle| idle.connection)
}
