//! The HTTP/2 streams that a worker has room for, and each client's share of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Each HTTP/2 stream can hold a connection to an app, so a worker has only so many.
pub struct StreamPool {
    free: AtomicUsize,
}

/// Gives the stream back when it is dropped.
pub struct StreamSlot {
    pool: Arc<StreamPool>,
    of_client: Option<Arc<AtomicUsize>>,
}

impl StreamPool {
    pub fn new(capacity: usize) -> Self {
        Self { free: capacity.into() }
    }

    /// A client gets another only while it holds fewer than are free, so one takes half at most,
    /// the next half of the rest, and so on.
    pub fn take(self: &Arc<Self>, of_client: Option<&Arc<AtomicUsize>>) -> Option<StreamSlot> {
        let held = of_client.map_or(0, |held| held.load(Relaxed));
        self.free.fetch_update(Relaxed, Relaxed, |free| (held < free).then(|| free - 1)).ok()?;
        if let Some(held) = of_client {
            held.fetch_add(1, Relaxed);
        }
        Some(StreamSlot { pool: self.clone(), of_client: of_client.cloned() })
    }
}

impl Drop for StreamSlot {
    fn drop(&mut self) {
        self.pool.free.fetch_add(1, Relaxed);
        if let Some(held) = &self.of_client {
            held.fetch_sub(1, Relaxed);
        }
    }
}
