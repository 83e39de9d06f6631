//! Counts requests against the `rate_limit` of their routes, in this process and in fixed memory.
//!
//! Each count is one time, by the generic cell rate algorithm: the moment at which its caller will
//! have their whole allowance again.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::Time;
use crate::config::{RateLimit, Route};
use crate::request::client_network;

/// Together about 2 MiB, for 131,072 counts.
const BUCKETS: usize = 16 * 1024;
const COUNTS_IN_BUCKET: usize = 8;

/// It outlasts a reload, and takes no memory until a route has a limit.
#[derive(Default)]
pub struct RateLimits {
    buckets: OnceLock<Box<[Mutex<[Count; COUNTS_IN_BUCKET]>]>>,
    /// Its key is secret, so that nobody can aim at another's bucket.
    hasher: std::hash::RandomState,
}

#[derive(Clone, Copy, Default)]
struct Count {
    key: u64,
    /// In nanoseconds since 1970.
    full_again_at: u64,
}

impl RateLimits {
    /// Counts a request, or gives the time until one may come. `user` is `None` for a visitor.
    pub fn count(
        &self,
        route: &Route,
        limit: RateLimit,
        user: Option<&str>,
        client: IpAddr,
        now: Time,
    ) -> Result<(), Duration> {
        let visitor = user.is_none().then(|| client_network(client));
        let key = self.hasher.hash_one((route.fingerprint, user, visitor));
        let buckets = self.buckets.get_or_init(|| (0..BUCKETS).map(|_| Mutex::default()).collect());
        let mut bucket = buckets[key as usize % BUCKETS].lock();
        // A newcomer takes the place of whoever has used the least, so a flood frees no heavy user.
        let Some(count) =
            bucket.iter_mut().min_by_key(|count| (count.key != key, count.full_again_at))
        else {
            return Ok(());
        };
        if count.key != key {
            *count = Count { key, full_again_at: 0 };
        }

        let (now, period) = (now.0.saturating_mul(1_000_000), limit.period.as_nanos() as u64);
        let latest = now.saturating_add(period);
        // The upper bound matters only if the clock has stepped back.
        count.full_again_at = count.full_again_at.clamp(now, latest);
        let after_this = count.full_again_at.saturating_add(period / u64::from(limit.requests));
        if after_this > latest {
            return Err(Duration::from_nanos(after_this - latest));
        }
        count.full_again_at = after_this;
        Ok(())
    }
}
