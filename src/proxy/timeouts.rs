//! Waiting for the head of an answer, and whose fault it is if none comes.

use std::pin::{Pin, pin};
use std::time::Duration;

use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, timeout_at};

use super::upload::Progress;
use super::watched::{AccessWatch, Stream, session_ended};
use crate::config::Upstream;
use crate::request::{Fault, causes};

/// The caller's access is watched only once an answer has taken this long, which saves that cost
/// for nearly all requests.
const WATCH_AFTER: Duration = Duration::from_secs(1);

/// A client may keep an upload waiting for this many response timeouts in all, and for one more
/// second for each so many bytes that it sends.
const UPLOAD_GRACE_IN_TIMEOUTS: u32 = 5;
const MIN_BYTES_PER_SECOND: u64 = 500;

#[derive(Clone, Copy)]
pub struct Upload<'p> {
    pub progress: &'p Mutex<Progress>,
    /// Not so a gRPC stream to an HTTP/2 app, whose messages come when they come.
    pub has_minimum_speed: bool,
}

pub async fn await_head<T>(
    upstream: &Upstream,
    answer: impl Future<Output = T>,
    since: Instant,
    mut timer: Pin<&mut Sleep>,
    upload: Option<Upload<'_>>,
    watch: &impl Fn(Stream) -> AccessWatch,
) -> Result<T, Fault> {
    let mut answer = pin!(answer);
    timer.as_mut().reset(since + WATCH_AFTER.min(upstream.response_timeout));
    if let Either::Left((answer, _)) = select(&mut answer, timer).await {
        return Ok(answer);
    }
    Box::pin(async {
        tokio::select! {
            answer = await_slow_head(upstream, answer, since, upload) => answer,
            _ = watch(Stream::default()) => Err(session_ended()),
        }
    })
    .await
}

/// The response timeout starts anew whenever the upload moves, so it limits no upload's size.
async fn await_slow_head<T>(
    Upstream { address, response_timeout, .. }: &Upstream,
    mut answer: impl Future<Output = T> + Unpin,
    mut since: Instant,
    upload: Option<Upload<'_>>,
) -> Result<T, Fault> {
    loop {
        if let Ok(answer) = timeout_at(since + *response_timeout, &mut answer).await {
            return Ok(answer);
        }
        let is_too_slow = |progress: &Progress| {
            let earned = Duration::from_secs(progress.bytes / MIN_BYTES_PER_SECOND);
            upload.is_some_and(|upload| upload.has_minimum_speed)
                && progress.waited > *response_timeout * UPLOAD_GRACE_IN_TIMEOUTS + earned
        };
        match upload.map(|upload| upload.progress.lock()) {
            Some(progress) if is_too_slow(&progress) => return Err(Fault::client_slow()),
            Some(progress) if progress.last_moved > since => since = progress.last_moved,
            Some(progress) if progress.waiting_since.is_some() => return Err(Fault::client_slow()),
            _ => {
                return Err(Fault::app_slow(format!(
                    "{address} did not answer within `response_timeout`"
                )));
            }
        }
    }
}

/// The client's fault if its upload broke off, and otherwise the app's.
pub fn fault_for(
    upstream: &Upstream,
    error: &(dyn std::error::Error + 'static),
    upload: Option<Upload<'_>>,
) -> Fault {
    let of_client = upload.and_then(|upload| upload.progress.lock().fault.take());
    of_client.unwrap_or_else(|| {
        Fault::app_down(format!("no answer from {}: {}", upstream.address, causes(error)))
    })
}
