//! What a connection is doing, so that one that is idle or stalled can be closed.
//!
//! Requests only note what happens. One slow timer for all connections reads the notes, which
//! costs less than setting a timer for each request.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use http::Request;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::stream_pool::StreamSlot;

use crate::request::HadFragment;

/// How often the notes are read, and so how much later than its limit a connection may be closed.
pub const TICK: Duration = Duration::from_secs(5);
/// For a request's head, from its first byte.
const HEAD_LIMIT: Duration = Duration::from_secs(10);
/// How long a client may go without reading.
const WRITE_LIMIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Activity(Mutex<Observed>);

/// Each duration is the sum of the ticks that have passed in that state.
#[derive(Default)]
struct Observed {
    multiplexed: bool,
    requests: usize,
    idle: Duration,
    in_head: Option<Duration>,
    blocked: Option<Duration>,
    /// On HTTP/2 a client can stop reading by flow control, with the socket still open: the answers
    /// that wait for it, and for how long none has moved.
    unread: usize,
    unmoved: Duration,
    /// What came before a `#` in the first line of a read.
    before_fragment: Option<Vec<u8>>,
    /// Whether it has had a request or a whole tick. One that is newer most likely has a request on its way.
    has_started: bool,
    is_tunnel: bool,
    /// The task that has the socket.
    task: Option<AbortHandle>,
    must_close: bool,
    /// Whether the gateway is stopping, and the task to wake when it is.
    must_wind_down: bool,
    waker: Option<Waker>,
}

/// Counts as a request under way until it is dropped.
pub struct InFlight {
    activity: Arc<Activity>,
    multiplexed: bool,
    unread: bool,
}

/// An answer's body, which keeps its request under way.
pub struct Tracked<B> {
    body: B,
    in_flight: InFlight,
    _slot: Option<StreamSlot>,
}

impl Activity {
    pub fn note_task(&self, task: AbortHandle) {
        let mut observed = self.0.lock();
        observed.task = Some(task);
        if observed.must_close {
            drop(observed);
            self.close();
        }
    }

    /// The connection has become a WebSocket or the like, which this task carries on.
    pub fn note_tunnel(&self, task: AbortHandle) {
        self.0.lock().is_tunnel = true;
        self.note_task(task);
    }

    /// Closes the connection at once, from any thread.
    pub fn close(&self) {
        let mut observed = self.0.lock();
        observed.must_close = true;
        let task = observed.task.take();
        drop(observed);
        if let Some(task) = task {
            task.abort();
        }
    }

    pub fn wind_down(&self) {
        let mut observed = self.0.lock();
        observed.must_wind_down = true;
        let waker = observed.waker.take();
        drop(observed);
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// Ready once the connection is to close after its current request.
    pub fn poll_wind_down(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut observed = self.0.lock();
        if observed.must_wind_down {
            return Poll::Ready(());
        }
        observed.waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        Poll::Pending
    }

    /// Whether it has no request under way, nor one on its way in.
    pub fn is_idle(&self) -> bool {
        let observed = self.0.lock();
        observed.has_started
            && observed.requests == 0
            && observed.in_head.is_none()
            && !observed.is_tunnel
            && observed.blocked.is_none()
    }

    /// On HTTP/2 bytes flow without any request, for pings and settings.
    pub fn note_http2(&self) {
        self.0.lock().multiplexed = true;
    }

    pub fn note_read(&self, bytes: &[u8]) {
        let mut observed = self.0.lock();
        if observed.requests > 0
            || observed.multiplexed
            || observed.is_tunnel
            || bytes.is_empty()
            || observed.in_head.is_some()
        {
            return;
        }
        observed.in_head = Some(Duration::ZERO);
        // The parser drops a fragment without a trace, so it is looked for here. One that this
        // misses is harmless: it is gone before the rules or the app see the path.
        let found = memchr::memchr2(b'#', b'\n', bytes).filter(|&at| bytes[at] == b'#');
        observed.before_fragment = found.map(|at| bytes[..at].to_vec());
    }

    pub fn note_write(&self, taken: bool) {
        let mut observed = self.0.lock();
        observed.blocked = if taken { None } else { observed.blocked.or(Some(Duration::ZERO)) };
        if taken && !observed.multiplexed {
            observed.idle = Duration::ZERO;
        }
    }

    pub fn begin<B>(self: &Arc<Self>, request: &mut Request<B>) -> InFlight {
        let mut observed = self.0.lock();
        observed.requests += 1;
        observed.has_started = true;
        observed.idle = Duration::ZERO;
        observed.in_head = None;
        if observed.before_fragment.take().is_some_and(|seen| {
            seen == format!("{} {}", request.method(), request.uri()).as_bytes()
        }) {
            request.extensions_mut().insert(HadFragment);
        }
        InFlight { activity: self.clone(), multiplexed: observed.multiplexed, unread: false }
    }

    /// Whether an HTTP/1 request has begun to arrive, and has not been handed to the gateway.
    pub fn is_in_head(&self) -> bool {
        self.0.lock().in_head.is_some()
    }

    /// Notes that some time has passed, and gives the reason if the connection should be closed.
    pub fn tick(&self, tick: Duration, idle_limit: Duration) -> Option<&'static str> {
        let mut observed = self.0.lock();
        if observed.is_tunnel { None } else { observed.tick(tick, idle_limit) }
    }
}

impl Observed {
    fn tick(&mut self, tick: Duration, idle_limit: Duration) -> Option<&'static str> {
        self.has_started |= !self.idle.is_zero();
        self.idle = if self.requests == 0 { self.idle + tick } else { Duration::ZERO };
        [&mut self.in_head, &mut self.blocked].into_iter().flatten().for_each(|time| *time += tick);
        self.unmoved = if self.unread > 0 { self.unmoved + tick } else { Duration::ZERO };
        if self.in_head > Some(HEAD_LIMIT) {
            Some("the request's head took too long")
        } else if self.blocked > Some(WRITE_LIMIT) || self.unmoved > WRITE_LIMIT {
            Some("the client stopped reading")
        } else {
            // The first tick may have come just after the last request.
            (self.idle >= idle_limit + tick).then_some("it was idle")
        }
    }
}

impl InFlight {
    pub fn until_end_of<B>(mut self, body: B) -> Tracked<B> {
        self.note_unread(true);
        Tracked { body, in_flight: self, _slot: None }
    }

    fn note_unread(&mut self, unread: bool) {
        if self.multiplexed {
            let mut observed = self.activity.0.lock();
            observed.unread = observed.unread + usize::from(unread) - usize::from(self.unread);
            observed.unmoved = Duration::ZERO;
            self.unread = unread;
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.note_unread(false);
        self.activity.0.lock().requests -= 1;
    }
}

impl<B> Tracked<B> {
    pub fn holding(self, slot: StreamSlot) -> Self {
        Self { _slot: Some(slot), ..self }
    }
}

impl<B: Body + Unpin> Body for Tracked<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        self.in_flight.note_unread(polled.is_ready());
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many seconds the connection is closed, if `each_tick` is all that happens.
    fn lasts(activity: &Activity, each_tick: impl Fn()) -> Option<u64> {
        (1..100)
            .find(|_| {
                each_tick();
                activity.tick(TICK, Duration::from_secs(75)).is_some()
            })
            .map(|ticks| ticks * TICK.as_secs())
    }

    #[test]
    fn each_way_of_stalling_has_its_limit() {
        let fresh = || Arc::new(Activity::default());
        let (idle, trickling, pinging) = (fresh(), fresh(), fresh());
        assert_eq!(lasts(&idle, || ()), Some(80));
        assert_eq!(lasts(&trickling, || trickling.note_read(b"x")), Some(15));
        pinging.note_http2();
        assert_eq!(
            lasts(&pinging, || (pinging.note_read(b"ping"), pinging.note_write(true)).1),
            Some(80)
        );

        let no_window = fresh();
        no_window.note_http2();
        let mut answer = no_window.begin(&mut Request::new(())).until_end_of(());
        answer.in_flight.note_unread(false);
        assert_eq!(lasts(&no_window, || ()), None);
        answer.in_flight.note_unread(true);
        assert_eq!(lasts(&no_window, || no_window.note_write(true)), Some(65));

        let streaming = fresh();
        let in_flight = streaming.begin(&mut Request::new(()));
        assert_eq!(lasts(&streaming, || streaming.note_read(b"body")), None);
        assert_eq!(lasts(&streaming, || streaming.note_write(false)), Some(65));
        drop(in_flight);
        assert_eq!(lasts(&streaming, || streaming.note_write(true)), None);
        assert_eq!(lasts(&streaming, || ()), Some(75));
    }
}
