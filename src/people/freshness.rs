//! How old what was read about a person may be.

use std::time::Duration;

use crate::clock::Time;

/// How long a replica goes by what it last read, and so how long a change takes to reach it.
pub const FRESH_FOR: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// Read now. This is for whatever makes a new credential.
    Current,
    /// Read within [`FRESH_FOR`].
    Recent,
    /// Like `Recent`, but while the database is down, what was last read will do.
    LastKnown,
}

/// The wall clock can step back, which must not keep anything fresh.
pub fn age(read_at: Time, now: Time) -> Duration {
    Duration::from_millis(read_at.0.abs_diff(now.0))
}

pub fn is_fresh(read_at: Time, now: Time) -> bool {
    age(read_at, now) < FRESH_FOR
}
