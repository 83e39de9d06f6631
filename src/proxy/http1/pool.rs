//! The idle HTTP/1 connections to one app. Each worker thread keeps its own, so that none waits for another.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use thread_local::ThreadLocal;
use tokio::io::ReadBuf;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep};

use crate::proxy::connect::{Connector, Socket};
use crate::proxy::connection_auth::{Owner, Sender};
use crate::request::Fault;

const MAX_IDLE_CONNECTIONS: usize = 1024;
/// Many of these senders never come back.
const MAX_IDLE_AFTER_BODY: usize = 128;
pub const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

/// The kernel is not asked again about a connection that it has just emptied. No check can see the
/// bytes that are still on their way, and those take about as long.
const JUST_READ: Duration = Duration::from_micros(250);

/// The lock is there for the sweep, and is otherwise never contended.
#[derive(Default)]
pub struct Pool(ThreadLocal<Arc<Mutex<Idle>>>);

/// The oldest come first.
#[derive(Default)]
struct Idle {
    /// Those that any client may use.
    shared: VecDeque<Box<Connection>>,
    /// Those that one client has authenticated.
    owned: VecDeque<Box<Connection>>,
    /// Those that have carried a body.
    after_body: VecDeque<Box<Connection>>,
}

pub struct Connection {
    pub socket: Box<dyn Socket>,
    /// Once set, the connection never serves another client.
    pub owner: Option<Box<Owner>>,
    /// Who has sent a body on it. It then serves nobody else.
    pub uploader: Option<Box<Owner>>,
    /// For the wait for each answer. Moving a timer to a later time costs far less than a new one.
    pub timer: Pin<Box<Sleep>>,
    opened: Instant,
    idle_since: Instant,
}

/// A connection in use. Dropping it closes the connection.
pub struct Lease {
    pub connection: Box<Connection>,
    /// `None` if it is to be closed after this answer.
    home: Option<Arc<Mutex<Idle>>>,
}

impl Lease {
    pub fn close_afterwards(&mut self) {
        self.home = None;
    }

    /// Only for a connection whose request was sent in full, and whose answer has ended cleanly.
    pub fn release(self) {
        let Self { mut connection, home } = self;
        let Some(home) = home else { return connection.shut_down() };
        connection.idle_since = Instant::now();
        let mut idle = home.lock();
        let (queue, most) = match (&connection.owner, &connection.uploader) {
            (Some(_), _) => (&mut idle.owned, MAX_IDLE_CONNECTIONS),
            (None, Some(_)) => (&mut idle.after_body, MAX_IDLE_AFTER_BODY),
            (None, None) => (&mut idle.shared, MAX_IDLE_CONNECTIONS),
        };
        if queue.len() >= most {
            queue.pop_front();
        }
        queue.push_back(connection);
    }
}

impl Connection {
    /// Whether the app has neither sent anything nor hung up.
    fn is_silent(&mut self, now: Instant) -> bool {
        // This also finds what TLS has read ahead, but knows only what the runtime has been told.
        let read =
            poll_fn(|cx| Pin::new(&mut *self.socket).poll_read(cx, &mut ReadBuf::new(&mut [0])));
        // A task that has used up its turn would be told that there is nothing to read.
        unconstrained(read).now_or_never().is_none()
            && (now - self.idle_since < JUST_READ
                || recv(self.socket.descriptor(), &mut [0; 1], RecvFlags::PEEK).err()
                    == Some(Errno::AGAIN))
    }

    /// Strict TLS servers log an error for a connection that ends without a `close_notify`.
    fn shut_down(&mut self) {
        poll_fn(|cx| Pin::new(&mut *self.socket).poll_shutdown(cx)).now_or_never();
    }
}

impl Pool {
    /// The connection that `owner` has authenticated or sent a body on, or else the one that was used last.
    pub fn reuse(
        &self,
        owner: Option<Sender<'_>>,
        now: Instant,
        max_idle: Duration,
        max_age: Duration,
    ) -> Option<Lease> {
        let home = self.0.get()?;
        let mut idle = home.lock();
        let mut found = None;
        if let Some(sender) = owner
            && !idle.owned.is_empty()
        {
            let owner = sender.as_owner();
            found = take_newest(&mut idle.owned, now, max_idle, |connection| {
                connection.owner.as_deref() == Some(&owner)
            });
        }
        let is_young =
            |connection: &Connection| max_age == Duration::MAX || now - connection.opened < max_age;
        if let (None, Some(sender)) = (&found, owner)
            && !idle.after_body.is_empty()
        {
            let uploader = sender.as_uploader();
            found = take_newest(&mut idle.after_body, now, max_idle, |connection| {
                connection.uploader.as_deref() == Some(&uploader) && is_young(connection)
            });
        }
        let connection =
            found.or_else(|| take_newest(&mut idle.shared, now, max_idle, is_young))?;
        Some(Lease { connection, home: Some(home.clone()) })
    }

    pub async fn connect(&self, connector: &Connector) -> Result<Lease, Fault> {
        let socket = connector.open("http/1.1").await?;
        let now = Instant::now();
        let timer = Box::pin(sleep(Duration::ZERO));
        let connection =
            Connection { socket, owner: None, uploader: None, timer, opened: now, idle_since: now };
        Ok(Lease { connection: connection.into(), home: Some(self.0.get_or_default().clone()) })
    }

    pub fn sweep(&self, max_age: Duration) {
        let now = Instant::now();
        let keep = |connection: &mut Connection, max_age: Duration| {
            let is_usable = now - connection.opened < max_age
                && now - connection.idle_since < MAX_IDLE_TIME
                && connection.is_silent(now);
            if !is_usable {
                connection.shut_down();
            }
            is_usable
        };
        for idle in &self.0 {
            let mut idle = idle.lock();
            idle.shared.retain_mut(|connection| keep(connection, max_age));
            idle.after_body.retain_mut(|connection| keep(connection, max_age));
            idle.owned.retain_mut(|connection| keep(connection, Duration::MAX));
        }
    }
}

/// Closes those that it finds to have spoken while they were idle.
fn take_newest(
    idle: &mut VecDeque<Box<Connection>>,
    now: Instant,
    max_idle: Duration,
    fits: impl Fn(&Connection) -> bool,
) -> Option<Box<Connection>> {
    loop {
        let newest = idle.iter().rposition(|connection| fits(connection))?;
        if now - idle[newest].idle_since >= max_idle {
            return None;
        }
        let mut connection = idle.remove(newest)?;
        if connection.is_silent(now) {
            return Some(connection);
        }
    }
}
