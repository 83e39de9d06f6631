//! The body of a request, on its way to the app.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::scrub::Scrubber;
use super::watched::{AccessWatch, Broken, ClientActivity, Stream, Watched, session_ended};
use crate::request::{ClientBody, Fault};

pub type BodyError = Box<dyn std::error::Error + Send + Sync>;
pub type Polled = Poll<Option<Result<Frame<Bytes>, BodyError>>>;

pub struct RequestBody(Option<Box<Upload>>);

struct Upload {
    body: Watched<ClientBody>,
    bytes_left: u64,
    scrubber: Arc<Scrubber>,
    progress: Arc<Mutex<Progress>>,
    activity: ClientActivity,
}

/// How an upload is going, which decides whose fault a timeout or an error is.
pub struct Progress {
    pub last_moved: Instant,
    /// Set while the app could take more and the client sends nothing.
    pub waiting_since: Option<Instant>,
    /// The time spent like that so far, and the bytes that came.
    pub waited: Duration,
    pub bytes: u64,
    pub fault: Option<Fault>,
}

impl RequestBody {
    pub fn new(
        body: ClientBody,
        limit: Option<u64>,
        scrubber: &Arc<Scrubber>,
        watch: impl FnOnce(Stream) -> AccessWatch,
    ) -> Self {
        if body.is_end_stream() {
            return Self(None);
        }
        let activity = ClientActivity::default();
        let stream = Stream { is_endless: false, activity: Some(activity.clone()) };
        let progress = Progress {
            last_moved: Instant::now(),
            waiting_since: None,
            waited: Duration::ZERO,
            bytes: 0,
            fault: None,
        };
        Self(Some(Box::new(Upload {
            body: Watched::new(body, || watch(stream)),
            bytes_left: limit.unwrap_or(u64::MAX),
            scrubber: scrubber.clone(),
            progress: Arc::new(progress.into()),
            activity,
        })))
    }

    pub fn progress(&self) -> Option<Arc<Mutex<Progress>>> {
        self.0.as_ref().map(|upload| upload.progress.clone())
    }
}

impl Upload {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, Fault>> {
        let mut frame = match ready!(self.body.poll_watched(cx)) {
            None => return Poll::Ready(Ok(None)),
            Some(Ok(frame)) => frame,
            Some(Err(Broken::AccessEnded)) => return Poll::Ready(Err(session_ended())),
            Some(Err(Broken::Failed(_))) => return Poll::Ready(Err(Fault::broken_body())),
        };
        self.activity.note();
        let length = frame.data_ref().map_or(0, Bytes::len) as u64;
        self.bytes_left = self.bytes_left.checked_sub(length).ok_or_else(Fault::body_too_large)?;
        if let Some(trailers) = frame.trailers_mut() {
            self.scrubber.trailers(trailers);
        }
        Poll::Ready(Ok(Some(frame)))
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(upload) = &mut self.0 else { return Poll::Ready(None) };
        let polled = upload.poll(cx);
        let mut progress = upload.progress.lock();
        let now = Instant::now();
        match (progress.waiting_since, polled.is_pending()) {
            (None, true) => progress.waiting_since = Some(now),
            (Some(since), false) => {
                progress.waited += now - since;
                progress.waiting_since = None;
            }
            _ => {}
        }
        let frame = ready!(polled).map_err(|fault| progress.fault.insert(fault).code.into());
        progress.last_moved = now;
        if let Ok(Some(frame)) = &frame {
            progress.bytes += frame.data_ref().map_or(0, Bytes::len) as u64;
        }
        Poll::Ready(frame.transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|upload| upload.body.inspect(Body::is_end_stream))
    }

    fn size_hint(&self) -> SizeHint {
        self.0
            .as_ref()
            .map_or(SizeHint::with_exact(0), |upload| upload.body.inspect(Body::size_hint))
    }
}
