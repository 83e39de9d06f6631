//! The sessions that this process has ended, so that a copy of their cookie is refused.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;

use super::opened::OpenedSession;
use super::record::Session;
use crate::clock::Time;

pub struct RevocationList {
    capacity: usize,
    /// Counts changes, so that a session that was checked since the last one takes no lock.
    version: AtomicU64,
    list: RwLock<List>,
    /// The latest start of any session that this process has seen. After the clock has stepped
    /// back it is in the future, and a revocation must still reach that session.
    latest_start: AtomicU64,
}

#[derive(Default)]
struct List {
    scopes: HashMap<String, Entry>,
    /// Every session from before this time is refused.
    floor: Time,
}

struct Entry {
    /// The key of a session that goes on.
    spare: Option<String>,
    created_before: Time,
    /// When it takes effect, if not at once.
    pending_until: Time,
    keep_until: Time,
}

impl RevocationList {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            version: AtomicU64::new(1),
            list: RwLock::default(),
            latest_start: AtomicU64::new(0),
        }
    }

    /// The start to record for a session that begins now. It is after every revocation of its
    /// scopes, even if the clock has stepped back since.
    pub fn start_for(&self, session: &Session, now: Time) -> Time {
        let list = self.list.read();
        let revoked =
            session.shared_scopes().into_iter().filter_map(|scope| list.scopes.get(&scope));
        let start = revoked.map(|entry| entry.created_before).fold(now, Time::max);
        self.latest_start.fetch_max(start.0, Ordering::Relaxed);
        start
    }

    pub fn add_session(
        &self,
        key: &str,
        created: Time,
        delay: Duration,
        keep_until: Time,
        now: Time,
    ) {
        let pending_until = if delay.is_zero() { Time(0) } else { now + delay };
        let created_before = created + Duration::from_millis(1);
        self.add(key.into(), Entry { created_before, pending_until, keep_until, spare: None }, now);
    }

    pub fn add_scope(&self, scope: String, spare: Option<&str>, keep_until: Time, now: Time) {
        self.add(
            scope,
            Entry {
                created_before: now.max(Time(self.latest_start.load(Ordering::Relaxed) + 1)),
                pending_until: Time(0),
                keep_until,
                spare: spare.map(From::from),
            },
            now,
        );
    }

    pub fn is_half_full(&self) -> bool {
        self.list.read().scopes.len() >= self.capacity / 2
    }

    pub fn sweep(&self, now: Time) {
        self.list.write().scopes.retain(|_, entry| entry.keep_until > now);
    }

    fn add(&self, scope: String, mut entry: Entry, now: Time) {
        let mut list = self.list.write();
        if list.scopes.len() >= self.capacity {
            list.make_room(self.capacity * 9 / 10, now);
        }
        if let Some(earlier) = list.scopes.get(&scope) {
            entry.created_before = entry.created_before.max(earlier.created_before);
            entry.pending_until = entry.pending_until.min(earlier.pending_until);
            entry.keep_until = entry.keep_until.max(earlier.keep_until);
        }
        list.scopes.insert(scope, entry);
        self.version.fetch_add(1, Ordering::Release);
    }

    pub fn covers(&self, opened: &OpenedSession, now: Time) -> bool {
        self.end_of(opened).is_some_and(|end| now >= end)
    }

    /// When the session's revocation takes effect, if it has one.
    pub fn end_of(&self, opened: &OpenedSession) -> Option<Time> {
        let version = self.version.load(Ordering::Acquire);
        if opened.not_revoked_at_version.load(Ordering::Relaxed) == version {
            return None;
        }
        let (list, created) = (self.list.read(), opened.record.created);
        self.latest_start.fetch_max(created.0, Ordering::Relaxed);
        if created < list.floor {
            return Some(Time(0));
        }
        let scopes = opened.record.shared_scopes().into_iter().chain([opened.key.clone()]);
        let end = scopes
            .filter_map(|scope| list.scopes.get(&scope))
            .filter(|entry| {
                created < entry.created_before && entry.spare.as_ref() != Some(&opened.key)
            })
            .map(|entry| entry.pending_until)
            .min();
        if end.is_none() {
            opened.not_revoked_at_version.store(version, Ordering::Relaxed);
        }
        end
    }
}

impl List {
    /// Forgetting an entry would bring its sessions back. So the oldest entries are replaced by a
    /// `floor` that revokes every session of that age, including those that were not ended.
    fn make_room(&mut self, keep: usize, now: Time) {
        self.scopes.retain(|_, entry| entry.keep_until > now);
        let Some(surplus) = self.scopes.len().checked_sub(keep + 1) else { return };
        let mut ages: Vec<_> = self.scopes.values().map(|entry| entry.created_before).collect();
        let floor = *ages.select_nth_unstable(surplus).1;
        self.scopes.retain(|_, entry| entry.created_before > floor);
        self.floor = self.floor.max(floor);
        tracing::warn!(before = %floor, "the list of ended sessions is full, so older sessions must sign in again");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::secret::Secret;
    use crate::session::SignInMethods;
    use crate::session::opened::{Backing, InStore};

    fn opened(created: u64) -> std::sync::Arc<OpenedSession> {
        OpenedSession::new(
            &SignInMethods::new(
                crate::testing::config_with("routes: { path: /, allow: anyone }").into(),
                Vec::new(),
            ),
            (created.to_string(), Secret::new("ticket")),
            Session { created: Time(created), ..Session::default() },
            0,
            Backing::Store(InStore::default()),
        )
    }

    #[test]
    fn a_full_list_stays_bounded_and_forgets_nothing() {
        let revocations = RevocationList::new(10);
        let survivor = opened(1000);
        for created in 0..100 {
            revocations.add_session(
                &opened(created).key,
                Time(created),
                Duration::ZERO,
                Time(9999),
                Time(100),
            );
            assert!(!revocations.covers(&survivor, Time(100)));
        }
        assert!(revocations.list.read().scopes.len() <= 10);
        assert!((0..100).all(|created| revocations.covers(&opened(created), Time(100))));
    }

    #[test]
    fn expired_entries_make_room_without_ending_other_sessions() {
        let revocations = RevocationList::new(10);
        for created in 50..100 {
            revocations.add_session(
                &opened(created).key,
                Time(created),
                Duration::ZERO,
                Time(created + 2),
                Time(created),
            );
        }
        assert!(!revocations.covers(&opened(1), Time(100)));
    }
}
