//! What an HTTP/2 client has uploaded and no app has taken yet.
//!
//! The client may fill each stream's window unasked, and hyper cannot shrink a window. So what waits
//! on a connection is charged to the budget, and without room the connection is not read.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

use super::budget::{Budget, Reservation, Share};

/// What a connection may hold without a charge.
const FREE_BYTES: usize = 32 * 1024;
const CHARGE_STEP: usize = 64 * 1024;

pub struct UnreadUploads(Mutex<Counts>);

struct Counts {
    /// What was read and not taken. It includes frames that are no upload, until it is next corrected.
    bytes: usize,
    /// The uploads that are not waiting for their client. Only these can have anything unread.
    behind: usize,
    window: usize,
    charge: Reservation,
    has_yielded: bool,
    reader: Option<Waker>,
}

/// Notes how much of one upload is taken.
pub struct UploadMeter {
    connection: Arc<UnreadUploads>,
    is_behind: bool,
}

impl UnreadUploads {
    /// `window` is that of each stream.
    pub fn new(budget: &Arc<Budget>, window: usize) -> Self {
        let charge = budget.empty();
        Self(Mutex::new(Counts {
            bytes: 0,
            behind: 0,
            window,
            charge,
            has_yielded: false,
            reader: None,
        }))
    }

    pub fn begin_upload(self: &Arc<Self>) -> UploadMeter {
        self.0.lock().behind += 1;
        UploadMeter { connection: self.clone(), is_behind: true }
    }

    pub fn note_read(&self, bytes: usize) {
        self.0.lock().bytes += bytes;
    }

    /// Ready if the connection may be read. It is woken when one of its own uploads moves, but not
    /// when others give room back.
    pub fn poll_room(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut counts = self.0.lock();
        if !counts.has_room() {
            // The uploads first get a turn to take what has come.
            if !std::mem::replace(&mut counts.has_yielded, true) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            counts.correct();
            while !counts.has_room() {
                if !counts.charge.grow(CHARGE_STEP, Share::All) {
                    counts.reader = Some(cx.waker().clone());
                    return Poll::Pending;
                }
            }
        }
        counts.has_yielded = false;
        Poll::Ready(())
    }
}

impl Counts {
    fn has_room(&self) -> bool {
        self.bytes < FREE_BYTES + self.charge.bytes()
    }

    fn correct(&mut self) {
        self.bytes = self.bytes.min(self.behind * self.window);
    }
}

impl UploadMeter {
    /// `taken` is `None` if nothing was there, or nothing more will be taken.
    pub fn note(&mut self, taken: Option<usize>) {
        let mut counts = self.connection.0.lock();
        counts.behind = counts.behind + usize::from(taken.is_some()) - usize::from(self.is_behind);
        self.is_behind = taken.is_some();
        counts.bytes = counts.bytes.saturating_sub(taken.unwrap_or(0));
        if counts.behind == 0 {
            counts.bytes = 0;
        }
        let needed = counts.bytes.next_multiple_of(CHARGE_STEP);
        counts.charge.shrink_to(needed);
        if let Some(reader) = counts.reader.take() {
            reader.wake();
        }
    }
}

impl Drop for UploadMeter {
    fn drop(&mut self) {
        self.note(None);
    }
}
