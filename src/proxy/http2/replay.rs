//! A request's body that can be sent again, while it is small and the app has not answered.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::proxy::upload::{BodyError, Polled, RequestBody};

const MAX_RECORDED_BYTES: usize = 64 * 1024;

/// `None` for a request without a body.
pub struct Replay(Option<Arc<Mutex<Recording>>>);

struct Recording {
    body: RequestBody,
    /// What has been taken from `body`. `None` if that is not kept.
    taken: Option<Vec<u8>>,
    /// Only the latest attempt may read.
    attempts: usize,
}

/// The body of one attempt.
pub struct Attempt {
    recording: Option<Arc<Mutex<Recording>>>,
    number: usize,
    /// What earlier attempts have taken.
    start: Bytes,
}

impl Replay {
    pub fn new(body: RequestBody) -> Self {
        let has_body = !body.is_end_stream();
        Self(has_body.then(|| {
            Arc::new(Mutex::new(Recording { body, taken: Some(Vec::new()), attempts: 0 }))
        }))
    }

    /// Whether another attempt would get the whole body.
    pub fn is_whole(&self) -> bool {
        self.0.as_ref().is_none_or(|recording| recording.lock().taken.is_some())
    }

    pub fn attempt(&self) -> Attempt {
        let mut attempt = Attempt { recording: self.0.clone(), number: 0, start: Bytes::new() };
        if let Some(recording) = &self.0 {
            let mut recording = recording.lock();
            recording.attempts += 1;
            attempt.number = recording.attempts;
            attempt.start = recording.taken.clone().unwrap_or_default().into();
        }
        attempt
    }

    pub fn stop_recording(&self) {
        if let Some(recording) = &self.0 {
            recording.lock().taken = None;
        }
    }
}

impl Body for Attempt {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if !self.start.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.start)))));
        }
        let Some(recording) = &self.recording else { return Poll::Ready(None) };
        let mut recording = recording.lock();
        if recording.attempts != self.number {
            return Poll::Ready(Some(Err("the request is being sent again".into())));
        }
        let frame = ready!(Pin::new(&mut recording.body).poll_frame(cx));
        if let Some(frame) = &frame {
            let room =
                MAX_RECORDED_BYTES.saturating_sub(recording.body.size_hint().lower() as usize);
            match (frame.as_ref().ok().and_then(Frame::data_ref), &mut recording.taken) {
                (Some(data), Some(taken)) if taken.len() + data.len() <= room => {
                    taken.extend_from_slice(data);
                }
                _ => recording.taken = None,
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.start.is_empty()
            && self.recording.as_ref().is_none_or(|recording| recording.lock().body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self
            .recording
            .as_ref()
            .map_or(Some(0), |recording| recording.lock().body.size_hint().exact());
        rest.map_or_else(SizeHint::default, |rest| {
            SizeHint::with_exact(rest + self.start.len() as u64)
        })
    }
}
