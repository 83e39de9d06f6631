//! A cache from a cookie's value to its decrypted session.
//!
//! The cache that all threads share is bounded in bytes. In front of it each thread keeps the
//! sessions that it has just served, so that a busy one touches nothing that is shared.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use thread_local::ThreadLocal;

use crate::session::opened::OpenedSession;

const SHARED_BYTES: u64 = 64 * 1024 * 1024;
const LOCAL_SLOTS: usize = 256;
/// A longer value was joined from several cookies, and so never equals the first cookie's value.
const LOCAL_VALUE_BYTES: usize = 4096;
/// About as many as the shared cache has room for sessions.
const SEEN_SLOTS: usize = 16 * 1024;

pub struct SessionCache {
    shared: moka::sync::Cache<String, Arc<OpenedSession>, RandomState>,
    per_thread: ThreadLocal<RefCell<PerThread>>,
    hasher: RandomState,
}

/// Both tables are indexed by the hash of a cookie's value, and a collision replaces the older entry.
struct PerThread {
    local: Vec<Option<(String, Arc<OpenedSession>)>>,
    seen: Vec<u16>,
}

impl Default for SessionCache {
    fn default() -> Self {
        let shared = moka::sync::Cache::builder()
            .max_capacity(SHARED_BYTES)
            .weigher(|_, opened: &Arc<OpenedSession>| opened.weight());
        Self {
            shared: shared
                .eviction_policy(EvictionPolicy::lru())
                .build_with_hasher(Default::default()),
            per_thread: ThreadLocal::new(),
            hasher: RandomState::default(),
        }
    }
}

impl Default for PerThread {
    fn default() -> Self {
        Self { local: vec![None; LOCAL_SLOTS], seen: vec![0; SEEN_SLOTS] }
    }
}

impl SessionCache {
    /// What this thread last got for the value. With a store, the shared cache may have a newer state.
    pub fn get_local(&self, value: &[u8]) -> Option<Arc<OpenedSession>> {
        let per_thread = self.per_thread.get()?.borrow();
        let (known, opened) = per_thread.local[self.hash(value) % LOCAL_SLOTS].as_ref()?;
        (known.as_bytes() == value).then(|| opened.clone())
    }

    pub fn get(&self, value: &str) -> Option<Arc<OpenedSession>> {
        let opened = self.shared.get(value)?;
        if value.len() <= LOCAL_VALUE_BYTES {
            self.per_thread.get_or_default().borrow_mut().local
                [self.hash(value.as_bytes()) % LOCAL_SLOTS] = Some((value.into(), opened.clone()));
        }
        Some(opened)
    }

    pub fn insert(&self, value: &str, opened: Arc<OpenedSession>) {
        self.shared.insert(value.into(), opened);
    }

    /// Once the cache is full, keeps a session only from its second request on. One that does not
    /// come back soon would only push out another, and cost more than opening it again.
    pub fn offer(&self, value: &str, opened: &Arc<OpenedSession>) {
        let hash = self.hash(value.as_bytes());
        let mark = (hash / SEEN_SLOTS) as u16;
        let came_back = || {
            std::mem::replace(
                &mut self.per_thread.get_or_default().borrow_mut().seen[hash % SEEN_SLOTS],
                mark,
            ) == mark
        };
        if self.shared.weighted_size() < SHARED_BYTES / 16 * 15 || came_back() {
            self.insert(value, opened.clone());
        }
    }

    pub fn remove(&self, value: &str) {
        self.shared.invalidate(value);
    }

    pub fn sweep(&self) {
        self.shared.run_pending_tasks();
    }

    /// Hashes only the last 16 bytes, which are random in every real cookie.
    fn hash(&self, value: &[u8]) -> usize {
        self.hasher.hash_one(&value[value.len().saturating_sub(16)..]) as usize
    }
}
