//! Bounds the memory that bodies take on their way through.
//!
//! Every transfer may hold [`SMALL_PIECE`] or a little more, so that none can stop another. Whatever
//! it holds beyond that, to save time, it reserves from the [`Budget`] of `limits.buffer_memory`.

mod budget;
mod lender;
mod upload_window;

pub use budget::{Budget, Reservation, Share};
pub use lender::Lender;
pub use upload_window::{UploadRoom, UploadWindow};

pub const SMALL_PIECE: usize = 16 * 1024;
