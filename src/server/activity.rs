//! What a connection is doing, so that one that is idle or stalled can be closed.
//!
//! Requests only note what happens. One slow timer for all connections reads the notes, which
//! costs less than setting a timer for each request.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::task::{self, AbortHandle};

use super::stream_pool::StreamSlot;
use crate::proxy::{Body, BodyError};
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
    /// On HTTP/2, by the task of each.
    streams: HashMap<task::Id, Stream, foldhash::fast::RandomState>,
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

/// A client can stop reading one stream by flow control, and go on with the others.
struct Stream {
    task: AbortHandle,
    /// For how long its answer has waited for the client.
    unread: Option<Duration>,
}

/// Counts as a request under way until it is dropped.
pub struct InFlight {
    activity: Arc<Activity>,
    /// The task of an HTTP/2 stream.
    stream: Option<task::Id>,
}

/// An answer's body, which keeps its request under way.
pub struct Tracked {
    body: Body,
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

    pub fn note_stream(&self, task: AbortHandle) {
        self.0.lock().streams.insert(task.id(), Stream { task, unread: None });
    }

    pub fn is_tunnel(&self) -> bool {
        self.0.lock().is_tunnel
    }

    /// Whether a request has begun to arrive, or the connection is so new that its first is on its way.
    pub fn awaits_request(&self) -> bool {
        let observed = self.0.lock();
        !observed.has_started || observed.in_head.is_some()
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
        InFlight {
            activity: self.clone(),
            stream: observed.multiplexed.then(task::try_id).flatten(),
        }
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
        self.streams.retain(|_, stream| {
            stream.unread = stream.unread.map(|time| time + tick);
            // That resets the stream.
            if stream.unread > Some(WRITE_LIMIT) {
                stream.task.abort();
            }
            !stream.task.is_finished()
        });
        if self.in_head > Some(HEAD_LIMIT) {
            Some("the request's head took too long")
        } else if self.blocked > Some(WRITE_LIMIT) {
            Some("the client stopped reading")
        } else {
            // The first tick may have come just after the last request.
            (self.idle >= idle_limit + tick).then_some("it was idle")
        }
    }
}

impl InFlight {
    pub fn until_end_of(self, body: Body) -> Tracked {
        self.note_unread(|| true);
        Tracked { body, in_flight: self, _slot: None }
    }

    fn note_unread(&self, is_unread: impl FnOnce() -> bool) {
        let Some(id) = self.stream else { return };
        let unread = is_unread().then_some(Duration::ZERO);
        if let Some(stream) = self.activity.0.lock().streams.get_mut(&id) {
            stream.unread = unread;
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut observed = self.activity.0.lock();
        observed.requests -= 1;
        if let Some(id) = self.stream {
            observed.streams.remove(&id);
        }
    }
}

impl Tracked {
    pub fn holding(self, slot: StreamSlot) -> Self {
        Self { _slot: Some(slot), ..self }
    }
}

impl HttpBody for Tracked {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        self.in_flight.note_unread(|| polled.is_ready() || self.body.waits_for_client());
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

        let streaming = fresh();
        let in_flight = streaming.begin(&mut Request::new(()));
        assert_eq!(lasts(&streaming, || streaming.note_read(b"body")), None);
        assert_eq!(lasts(&streaming, || streaming.note_write(false)), Some(65));
        drop(in_flight);
        assert_eq!(lasts(&streaming, || streaming.note_write(true)), None);
        assert_eq!(lasts(&streaming, || ()), Some(75));
    }

    #[tokio::test]
    async fn a_stream_that_is_not_read_ends_alone() {
        let activity = Arc::new(Activity::default());
        activity.note_http2();
        let [unread, awaiting_app] = [true, false].map(|is_unread| {
            let of_task = activity.clone();
            let stream = tokio::spawn(async move {
                let answer =
                    of_task.begin(&mut Request::new(())).until_end_of(Body::Whole("a".into()));
                answer.in_flight.note_unread(|| is_unread);
                std::future::pending::<()>().await;
            });
            activity.note_stream(stream.abort_handle());
            stream
        });
        for seconds in (5..=65).step_by(5) {
            task::yield_now().await;
            assert!(!unread.is_finished(), "{seconds}");
            assert_eq!(activity.tick(TICK, Duration::from_secs(75)), None);
        }
        assert!(unread.await.unwrap_err().is_cancelled() && !awaiting_app.is_finished());
    }
}
