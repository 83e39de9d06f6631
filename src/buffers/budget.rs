//! `limits.buffer_memory`, which all workers share.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;

/// A message that has to be read whole is held without a charge up to this size.
const SMALL_MESSAGE: usize = 64 * 1024;
const RETRY_EVERY: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Budget {
    limit: AtomicUsize,
    used: AtomicUsize,
    /// Whether a message has been let past the limit.
    is_overdrawn: AtomicBool,
    /// How many HTTP/2 connections have a large window for their uploads.
    pub(super) large_windows: AtomicUsize,
}

/// How much of the budget may be in use once a reservation is made. What merely saves time leaves
/// room for what has to wait otherwise.
#[derive(Clone, Copy)]
pub enum Share {
    /// For buffers that last as long as a connection or a stream, even an idle one.
    Half,
    /// For a piece of a body, until it is written.
    ThreeQuarters,
    All,
}

/// Gives its bytes back when it is dropped.
pub struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
    may_overdraw: bool,
}

impl Budget {
    pub fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes, Relaxed);
    }

    pub(super) fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// One of no bytes, which can grow.
    pub fn empty(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0, may_overdraw: false }
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize, share: Share) -> Option<Reservation> {
        let mut reservation = self.empty();
        reservation.grow(bytes, share).then_some(reservation)
    }
}

impl Reservation {
    /// Says whether it now covers the first `length` bytes of a message. One message at a time may
    /// pass the limit, so that half-read messages cannot wait for each other.
    pub fn covers_message(&mut self, length: usize) -> bool {
        let missing = length.saturating_sub(SMALL_MESSAGE + self.bytes);
        if missing == 0 || self.grow(missing, Share::All) {
            return true;
        }
        self.may_overdraw = self.may_overdraw || !self.budget.is_overdrawn.swap(true, Relaxed);
        if self.may_overdraw {
            self.budget.used.fetch_add(missing, Relaxed);
            self.bytes += missing;
        }
        self.may_overdraw
    }

    /// Waits until [`Self::covers_message`] holds.
    pub async fn cover_message(mut self, length: usize) -> Self {
        while !self.covers_message(length) {
            tokio::time::sleep(RETRY_EVERY).await;
        }
        self
    }

    /// Says whether there was room.
    pub fn grow(&mut self, bytes: usize, share: Share) -> bool {
        let limit = self.budget.limit();
        let limit = match share {
            Share::Half => limit / 2,
            Share::ThreeQuarters => limit / 4 * 3,
            Share::All => limit,
        };
        let add = |used: usize| used.checked_add(bytes).filter(|total| *total <= limit);
        let has_room = self.budget.used.fetch_update(Relaxed, Relaxed, add).is_ok();
        if has_room {
            self.bytes += bytes;
        }
        has_room
    }

    fn shrink_to(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.budget.used.fetch_sub(self.bytes - bytes, Relaxed);
            self.bytes = bytes;
        }
    }

    /// Keeps the room that `data` takes for as long as any part of it is held.
    pub fn keep_for(mut self, data: Bytes) -> Bytes {
        self.shrink_to(data.len());
        Bytes::from_owner(Reserved(data, self))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
        if self.may_overdraw {
            self.budget.is_overdrawn.store(false, Relaxed);
        }
    }
}

struct Reserved(Bytes, #[expect(dead_code, reason = "it is kept to be dropped")] Reservation);

impl AsRef<[u8]> for Reserved {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_share_has_its_limit_and_one_message_always_gets_through() {
        let budget = Arc::<Budget>::default();
        budget.set_limit(100);
        let mut held = Vec::new();
        for (share, room) in [(Share::Half, 50), (Share::ThreeQuarters, 25), (Share::All, 25)] {
            assert!(budget.reserve(room + 1, share).is_none());
            held.push(budget.reserve(room, share).unwrap());
        }
        let (mut first, mut second) = (budget.empty(), budget.empty());
        assert!(
            first.covers_message(SMALL_MESSAGE + 30) && first.covers_message(SMALL_MESSAGE + 60)
        );
        let first = first.keep_for(vec![0; 10].into());
        assert!(second.covers_message(SMALL_MESSAGE) && !second.covers_message(SMALL_MESSAGE + 1));
        drop(held);
        assert!(
            second.covers_message(SMALL_MESSAGE + 90) && budget.reserve(1, Share::All).is_none()
        );
        drop((first, second));
        assert!(budget.reserve(100, Share::All).is_some());
    }
}
