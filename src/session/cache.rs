//! From a cookie's value to what it opened to.
//!
//! The cache that all threads share is bounded in bytes. In front of it each thread keeps the
//! sessions that it has just served, so that a busy one touches nothing that is shared.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use thread_local::ThreadLocal;

use super::ActiveSession;

const SHARED_BYTES: u64 = 64 * 1024 * 1024;
const NEAR_SLOTS: usize = 256;
/// A longer value has been joined from several cookies.
const NEAR_VALUE_BYTES: usize = 4096;
/// About as many as the shared cache has room for.
const SEEN_SLOTS: usize = 16 * 1024;

pub struct Cache {
    shared: moka::sync::Cache<String, Arc<ActiveSession>, RandomState>,
    own: ThreadLocal<RefCell<Own>>,
    hasher: RandomState,
}

/// Each value has one slot, and takes it from whichever had it before.
struct Own {
    near: Vec<Option<(String, Arc<ActiveSession>)>>,
    seen: Vec<u16>,
}

impl Default for Cache {
    fn default() -> Self {
        let shared = moka::sync::Cache::builder()
            .max_capacity(SHARED_BYTES)
            .weigher(|_, active: &Arc<ActiveSession>| active.weight());
        Self {
            shared: shared
                .eviction_policy(EvictionPolicy::lru())
                .build_with_hasher(Default::default()),
            own: ThreadLocal::new(),
            hasher: RandomState::default(),
        }
    }
}

impl Default for Own {
    fn default() -> Self {
        Self { near: vec![None; NEAR_SLOTS], seen: vec![0; SEEN_SLOTS] }
    }
}

impl Cache {
    /// What this thread last got for the value. With a store, the shared cache may have a newer state.
    pub fn near(&self, value: &[u8]) -> Option<Arc<ActiveSession>> {
        let own = self.own.get()?.borrow();
        let (known, active) = own.near[self.hash(value) % NEAR_SLOTS].as_ref()?;
        (known.as_bytes() == value).then(|| active.clone())
    }

    pub fn get(&self, value: &str) -> Option<Arc<ActiveSession>> {
        let active = self.shared.get(value)?;
        if value.len() <= NEAR_VALUE_BYTES {
            self.own.get_or_default().borrow_mut().near[self.hash(value.as_bytes()) % NEAR_SLOTS] =
                Some((value.into(), active.clone()));
        }
        Some(active)
    }

    pub fn insert(&self, value: &str, active: Arc<ActiveSession>) {
        self.shared.insert(value.into(), active);
    }

    /// Once the cache is full, keeps a session only from its second request on. One that does not
    /// come back soon would only push out another, and cost more than opening it again.
    pub fn offer(&self, value: &str, active: &Arc<ActiveSession>) {
        let hash = self.hash(value.as_bytes());
        let mark = (hash / SEEN_SLOTS) as u16;
        let came_back = || {
            std::mem::replace(
                &mut self.own.get_or_default().borrow_mut().seen[hash % SEEN_SLOTS],
                mark,
            ) == mark
        };
        if self.shared.weighted_size() < SHARED_BYTES / 16 * 15 || came_back() {
            self.insert(value, active.clone());
        }
    }

    pub fn remove(&self, value: &str) {
        self.shared.invalidate(value);
    }

    pub fn sweep(&self) {
        self.shared.run_pending_tasks();
    }

    /// The end of a real value is random, so the rest need not be read.
    fn hash(&self, value: &[u8]) -> usize {
        self.hasher.hash_one(&value[value.len().saturating_sub(16)..]) as usize
    }
}
