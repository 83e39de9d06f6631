//! Ending sessions: at sign-out, at a new sign-in, and by revocation.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::Sessions;
use super::backend::ticket_in;
use super::opened::{OpenedSession, key_of};
use super::record::{Session, SessionScope};
use crate::store::StoreError;

/// How long a session outlives the same user's next sign-in in that browser. Another tab may still
/// have requests under way with the old cookie.
const OVERLAP: Duration = Duration::from_secs(10);

impl Sessions {
    /// Ends the sessions whose cookies the request has, and returns them.
    pub async fn end_all_in(&self, request: &HeaderMap) -> Result<Vec<Session>, StoreError> {
        let all = self.all_in(request).await?;
        for opened in &all {
            self.backend.end(opened, Duration::ZERO).await?;
        }
        if all.is_empty() && self.backend.store().is_some() {
            // A record that does not open here may be valid on a replica with a newer secret.
            for value in self.cookies.session_values(request) {
                if let Some(ticket) = ticket_in(&value) {
                    self.end_by_key(&key_of(&ticket)).await?;
                }
            }
        }
        Ok(all.iter().map(|opened| opened.record.clone()).collect())
    }

    /// Ends a session, and says whether the store had it.
    pub async fn end_by_key(&self, key: &str) -> Result<bool, StoreError> {
        self.backend.end_by_key(key).await
    }

    /// Ends the sessions of a scope that exist now, except the one with the key `spare`. Returns
    /// their number, which for cookie sessions is not known and given as zero.
    pub async fn end_scope(
        &self,
        scope: SessionScope<'_>,
        spare: Option<&str>,
    ) -> Result<usize, StoreError> {
        self.backend.end_scope(&scope.name(), spare).await
    }

    /// Like [`Self::end_scope`], for a scope that anyone may have made up. Returns false if it
    /// is known to have no sessions.
    pub async fn end_unverified_scope(&self, scope: SessionScope<'_>) -> Result<bool, StoreError> {
        let name = scope.name();
        if !self.backend.should_end_unverified(&name).await? {
            return Ok(false);
        }
        self.backend.end_scope(&name, None).await.map(|_| true)
    }

    /// Ends the request's sessions, since `user` has just signed in with that browser.
    pub(super) async fn end_replaced(
        &self,
        request: &HeaderMap,
        user: &str,
    ) -> Result<(), StoreError> {
        for old in self.all_in(request).await? {
            let delay = if old.user == user { OVERLAP } else { Duration::ZERO };
            self.backend.end(&old, delay).await?;
        }
        Ok(())
    }

    /// These are not validated. A cookie that has expired or been superseded still names a session
    /// that may be valid through a newer copy of that cookie. Another host's cookie counts too, since
    /// its holder could sign out on that host.
    async fn all_in(&self, request: &HeaderMap) -> Result<Vec<Arc<OpenedSession>>, StoreError> {
        let (mut all, now) = (Vec::new(), self.clock.now());
        for value in self.cookies.session_values(request) {
            if let Some(opened) = self.backend.open(&value, now).await?
                && let Some(latest) = self.backend.latest(&opened).await?
                && !self.memory.revocations.covers(&latest, now)
            {
                all.push(latest);
            }
        }
        Ok(all)
    }
}
