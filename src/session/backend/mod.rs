//! Where sessions are kept. A backend reads and writes them, and never judges whether one is valid.

mod cache;
mod cookie;
mod store;
mod stored;
mod successors;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::opened::OpenedSession;
use super::record::Session;
use crate::clock::Time;
use crate::secret::Secret;
use crate::store::StoreError;
use cache::SessionCache;
pub use cookie::{CookieBackend, CookieMemory};
pub use store::{StoreBackend, ticket_in};
pub use stored::{SessionPage, StoredSessions};

/// `None` if there is no such session.
pub type Lookup = Result<Option<Arc<OpenedSession>>, StoreError>;

pub enum SaveError {
    TooLarge,
    Store(StoreError),
}

/// The methods that are not `async` are all that an ordinary request needs.
#[async_trait]
pub trait Backend: Send + Sync {
    fn cache(&self) -> &SessionCache;

    /// `None` if sessions live in their cookies.
    fn stored(&self) -> Option<&StoredSessions>;

    /// The value of the session cookie.
    fn cookie_value(&self, ticket: &Secret, session: &Session) -> String;

    /// The session that a cookie's value leads to, perhaps from the cache.
    async fn open(&self, value: &str, now: Time) -> Lookup;

    /// Whether the browser has had a newer cookie for this session for long enough that the one
    /// that `opened` came from is refused.
    fn cookie_is_superseded(&self, opened: &OpenedSession, now: Time) -> bool;

    /// Whether [`Self::latest`] is known to have nothing newer.
    fn is_latest(&self, opened: &OpenedSession, now: Time) -> bool;

    /// The session as it is now, under this backend's config.
    async fn latest(&self, opened: &OpenedSession) -> Lookup;

    /// Like [`Self::latest`], without the second by which that may lag behind other replicas.
    async fn latest_uncached(&self, opened: &OpenedSession) -> Lookup;

    /// Activity is noted in steps, so that a busy session costs few writes.
    fn should_note_activity(&self, opened: &OpenedSession, now: Time) -> bool;

    async fn note_activity(&self, opened: &OpenedSession, now: Time);

    /// The last activity that this process knows of and that `opened.record.seen` may lack.
    fn unrecorded_activity(&self, opened: &OpenedSession) -> Option<Time>;

    fn needs_new_cookie(&self, opened: &OpenedSession, now: Time) -> bool;

    /// Called when the browser is sent a cookie update.
    fn note_new_cookie(&self, opened: &OpenedSession);

    /// Keeps the identity and tokens of `refreshed`.
    async fn save_refreshed(
        &self,
        opened: &OpenedSession,
        refreshed: Session,
    ) -> Result<(), SaveError>;

    /// Ends a session once `delay` has passed. A delay is for one that a new sign-in has replaced.
    async fn end(&self, opened: &OpenedSession, delay: Duration) -> Result<(), StoreError>;

    /// Says whether the store had the session.
    async fn end_by_key(&self, key: &str) -> Result<bool, StoreError>;

    /// Ending a scope leaves a record. Whether that is safe for one that anyone may have made up.
    async fn should_end_unverified(&self, scope: &str) -> Result<bool, StoreError>;

    async fn end_scope(&self, scope: &str, spare: Option<&str>) -> Result<usize, StoreError>;
}
