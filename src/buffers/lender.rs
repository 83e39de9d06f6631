//! Tells a body when the pieces that it has handed on have been written. hyper asks for more long
//! before that, and would queue whatever it is given.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::task::AtomicWaker;

use super::budget::Reservation;

#[derive(Default)]
pub struct Lender(Arc<Loans>);

#[derive(Default)]
struct Loans {
    bytes: AtomicUsize,
    lender: AtomicWaker,
}

struct Piece {
    data: Bytes,
    loans: Arc<Loans>,
    _room: Option<Reservation>,
}

impl Lender {
    /// The piece counts as lent, and keeps `room`, until every part of it is dropped.
    pub fn lend(&self, data: Bytes, room: Option<Reservation>) -> Bytes {
        self.0.bytes.fetch_add(data.len(), SeqCst);
        Bytes::from_owner(Piece { data, loans: self.0.clone(), _room: room })
    }

    pub fn lent(&self) -> usize {
        self.0.bytes.load(SeqCst)
    }

    /// Ready once no more than `bytes` are lent.
    pub fn poll_at_most(&self, bytes: usize, cx: &mut Context<'_>) -> Poll<()> {
        if self.lent() > bytes {
            self.0.lender.register(cx.waker());
        }
        if self.lent() > bytes { Poll::Pending } else { Poll::Ready(()) }
    }
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.loans.bytes.fetch_sub(self.data.len(), SeqCst);
        self.loans.lender.wake();
    }
}
