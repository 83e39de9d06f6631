//! The flow-control window for the uploads of an HTTP/2 client.
//!
//! A client may fill each stream's window unasked, and hyper cannot change a window later. So its size
//! is chosen when the connection opens, and each upload reserves what it could leave unread.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::SMALL_PIECE;
use super::budget::{Budget, Reservation, Share};

/// An upload moves at most one window in each round trip.
const LARGE: usize = 256 * 1024;
/// A connection gets large windows only if half of the budget has room for this many.
const FIRST_UPLOADS: usize = 16;
const SMALL: usize = 2 * SMALL_PIECE;

pub struct UploadWindow {
    budget: Arc<Budget>,
    bytes: usize,
}

pub enum UploadRoom {
    Plenty(Reservation),
    /// The client should move to a new connection, which gets a small window.
    Scarce(Reservation),
    None,
}

impl UploadWindow {
    /// No more connections have large windows than the budget could serve with one upload each.
    pub fn new(budget: &Arc<Budget>) -> Self {
        let one_more = |count: usize| (count < budget.limit() / LARGE).then_some(count + 1);
        let is_large = budget.reserve(FIRST_UPLOADS * LARGE, Share::Half).is_some()
            && budget.large_windows.fetch_update(Relaxed, Relaxed, one_more).is_ok();
        Self { budget: budget.clone(), bytes: if is_large { LARGE } else { SMALL } }
    }

    pub fn bytes(&self) -> u32 {
        self.bytes as u32
    }

    /// `length` is the upload's, if it is known.
    pub fn reserve(&self, length: Option<u64>) -> UploadRoom {
        let unread = length.map_or(self.bytes, |length| length.min(self.bytes as u64) as usize);
        let (bytes, mut room) = (unread.saturating_sub(SMALL), self.budget.empty());
        if bytes == 0 || room.grow(bytes, Share::ThreeQuarters) {
            UploadRoom::Plenty(room)
        } else if room.grow(bytes, Share::All) {
            UploadRoom::Scarce(room)
        } else {
            UploadRoom::None
        }
    }
}

impl Drop for UploadWindow {
    fn drop(&mut self) {
        if self.bytes == LARGE {
            self.budget.large_windows.fetch_sub(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_large_windows_are_charged_and_they_are_counted() {
        let budget = Arc::<Budget>::default();
        budget.set_limit(32 * LARGE);
        let mut large: Vec<_> = (0..33).map(|_| UploadWindow::new(&budget)).collect();
        let small = large.pop().unwrap();
        assert!(small.bytes == SMALL && large.iter().all(|window| window.bytes == LARGE));
        let rooms = [(); 37].map(|()| large[0].reserve(None));
        assert!(matches!(
            rooms,
            [UploadRoom::Plenty(_), .., UploadRoom::Scarce(_), UploadRoom::None]
        ));
        assert!(matches!(
            [large[0].reserve(Some(1000)), small.reserve(None)],
            [UploadRoom::Plenty(_), UploadRoom::Plenty(_)]
        ));
        large.pop();
        assert_eq!(UploadWindow::new(&budget).bytes, SMALL);
        drop(rooms);
        assert_eq!(UploadWindow::new(&budget).bytes, LARGE);
    }
}
