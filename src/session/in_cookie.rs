//! Sessions that live in their cookie.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::{ActiveSession, Cookies, Session, Sessions, too_large};
use crate::clock::Time;
use crate::request::Fault;
use crate::secret::Secret;

/// How long the previous cookie works after its successor first comes back.
const GRACE: Duration = Duration::from_secs(30);
const SUCCESSOR_BYTES: u64 = 32 * 1024 * 1024;

/// The newest state of each refreshed session, by key.
///
/// Requests that were under way during a refresh still carry a spent refresh token, and the answer
/// with the new cookie may never arrive. So the state is kept here until the browser shows that
/// it has it.
pub struct Successors(Cache<String, Arc<Successor>>);

pub struct Successor {
    session: Session,
    size: usize,
    /// Generations, and when each first came back from the browser, oldest first.
    returns: Mutex<Vec<(u32, Time)>>,
}

impl Successor {
    fn note_return(&self, generation: u32, now: Time) {
        let mut returns = self.returns.lock();
        if returns.last().is_none_or(|last| last.0 < generation) {
            // Of those whose grace is over, the newest says it all.
            let over = returns.iter().filter(|(_, at)| now >= *at + GRACE).count();
            returns.drain(..over.saturating_sub(1));
            returns.push((generation, now));
        }
    }

    fn has_retired(&self, generation: u32, now: Time) -> bool {
        self.returns.lock().iter().any(|&(newer, at)| newer > generation && now >= at + GRACE)
    }
}

impl Default for Successors {
    fn default() -> Self {
        let weight = |_: &String, next: &Arc<Successor>| {
            (512 + 2 * next.size).try_into().unwrap_or(u32::MAX)
        };
        Self(
            Cache::builder()
                .max_capacity(SUCCESSOR_BYTES)
                .weigher(weight)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
        )
    }
}

impl Sessions {
    pub(super) fn seal_cookie(&self, ticket: &Secret, session: &Session) -> String {
        self.sealer.seal(self.cookies.name(), &(ticket, session), session.expires)
    }

    pub(super) fn open_cookie(&self, value: &str, now: Time) -> Option<Arc<ActiveSession>> {
        let opened = self.sealer.open::<(Secret, Session)>(self.cookies.name(), value, now)?;
        let (ticket, session) = opened.value;
        self.knows_provider(&session).then(|| {
            ActiveSession {
                resend: opened.outdated,
                ..ActiveSession::new(ticket, session, value.len())
            }
            .into()
        })
    }

    /// For a cookie that is not cached.
    pub(super) fn look_up_in_cookie(&self, value: &str, now: Time) -> Option<Arc<ActiveSession>> {
        let active = self.open_cookie(value, now)?;
        if let Some(next) = self.memory.successors.0.get(&active.key) {
            next.note_return(active.session.generation(), now);
        }
        self.cache.offer(value, &active);
        Some(active)
    }

    /// Follows a session to its refreshed state. Nothing comes back if the grace is over.
    pub(super) fn newest_in_cookie(
        &self,
        active: Arc<ActiveSession>,
        now: Time,
    ) -> Option<Arc<ActiveSession>> {
        // Only a session that is due can have been refreshed.
        match active.session.is_due(now).then(|| self.successor_of(&active)).flatten() {
            Some((newer, next)) => {
                (!next.has_retired(active.session.generation(), now)).then_some(newer)
            }
            None => Some(active),
        }
    }

    pub(super) fn successor_of(
        &self,
        active: &ActiveSession,
    ) -> Option<(Arc<ActiveSession>, Arc<Successor>)> {
        let next = self
            .memory
            .successors
            .0
            .get(&active.key)
            .filter(|next| next.session.generation() > active.session.generation())?;
        let session =
            Session { seen: active.session.seen.max(next.session.seen), ..next.session.clone() };
        Some((
            Arc::new(ActiveSession {
                resend: true,
                ..ActiveSession::new(active.ticket.clone(), session, next.size)
            }),
            next,
        ))
    }

    pub(super) fn save_in_cookie(
        &self,
        active: &ActiveSession,
        session: Session,
    ) -> Result<(), Fault> {
        let value = self.seal_cookie(&active.ticket, &session);
        Cookies::parts_for(&value).map_err(|_| too_large(&session))?;
        let returns = self
            .memory
            .successors
            .0
            .get(&active.key)
            .map_or(Vec::new(), |last| last.returns.lock().clone());
        let next = Successor { session, size: value.len(), returns: returns.into() };
        self.memory.successors.0.insert(active.key.clone(), next.into());
        Ok(())
    }
}
