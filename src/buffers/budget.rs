//! `limits.buffer_memory`, which all workers share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

const RETRY_EVERY: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Budget {
    limit: AtomicUsize,
    used: AtomicUsize,
    /// How many whole messages are held.
    messages: AtomicUsize,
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
    is_message: bool,
}

impl Budget {
    pub fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes, Relaxed);
    }

    /// One of no bytes, which can grow.
    pub fn empty(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0, is_message: false }
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize, share: Share) -> Option<Reservation> {
        let mut reservation = self.empty();
        reservation.grow(bytes, share).then_some(reservation)
    }

    /// Waits for room for a message that has to be read whole. One message at a time is let through
    /// whatever its size, so that none waits for ever.
    pub async fn reserve_message(self: Arc<Self>, bytes: usize) -> Reservation {
        let mut reservation = self.empty();
        loop {
            if reservation.grow(bytes, Share::All) {
                self.messages.fetch_add(1, Relaxed);
                break;
            }
            if self.messages.compare_exchange(0, 1, Relaxed, Relaxed).is_ok() {
                self.used.fetch_add(bytes, Relaxed);
                reservation.bytes = bytes;
                break;
            }
            tokio::time::sleep(RETRY_EVERY).await;
        }
        reservation.is_message = true;
        reservation
    }
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Says whether there was room.
    pub fn grow(&mut self, bytes: usize, share: Share) -> bool {
        let limit = self.budget.limit.load(Relaxed);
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

    pub fn shrink_to(&mut self, bytes: usize) {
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
        if self.is_message {
            self.budget.messages.fetch_sub(1, Relaxed);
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
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn each_share_has_its_limit_and_one_message_always_gets_through() {
        let budget = Arc::<Budget>::default();
        budget.set_limit(100);
        let mut held = Vec::new();
        for (share, room) in [(Share::Half, 50), (Share::ThreeQuarters, 25), (Share::All, 25)] {
            assert!(budget.reserve(room + 1, share).is_none());
            held.push(budget.reserve(room, share).unwrap());
        }
        let message = || budget.clone().reserve_message(60).now_or_never();
        let first = message().unwrap().keep_for(vec![0; 10].into());
        assert!(message().is_none());
        drop(held);
        assert!(message().is_some() && budget.reserve(91, Share::All).is_none());
        drop(first);
        assert!(budget.reserve(100, Share::All).is_some());
    }
}
