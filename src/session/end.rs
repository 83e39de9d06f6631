//! Ending sessions: at sign-out, at a new sign-in, and by revocation.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::Sessions;
use super::active::ActiveSession;
use super::backend::ticket_in;
use super::method::SignInMethod;
use super::opened::{OpenedSession, key_of};
use super::record::{Session, SessionScope};
use crate::config::Field;
use crate::people::{AccessError, Binding, Strength};
use crate::request::Fault;
use crate::store::{StoreError, Stored};

/// How long a session outlives the same user's next sign-in in that browser. Another tab may still
/// have requests under way with the old cookie.
const OVERLAP: Duration = Duration::from_secs(10);

impl Sessions {
    /// Ends the sessions whose cookies the request has, and returns them.
    pub async fn end_all_in(&self, request: &HeaderMap) -> Result<Vec<Session>, StoreError> {
        let all = self.all_in(request).await?;
        for opened in &all {
            self.backend.end(opened, Duration::ZERO).await?;
            self.end_earlier_host_cookies(&opened.key).await?;
        }
        if all.is_empty() && self.backend.stored().is_some() {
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
        self.end_earlier_host_cookies(key).await?;
        self.backend.end_by_key(key).await
    }

    /// If a new sign-in has replaced this session, its cookies on other hosts no longer lead there.
    async fn end_earlier_host_cookies(&self, key: &str) -> Result<(), StoreError> {
        match self.backend.stored() {
            Some(stored) => stored.successors.delete(key).await,
            None => Ok(()),
        }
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

    /// Ends all of a person's other sessions at their own wish, and raises their generation.
    pub async fn end_others(&self, session: &ActiveSession) -> Result<(), AccessError> {
        if !self.people.end_everything_but(self.binding_of(&session.opened)?).await? {
            return Err(AccessError::Ended("it was ended"));
        }
        self.end_scope(SessionScope::User(session.user()), Some(session.key())).await?;
        Ok(())
    }

    /// Ends the browser's sessions, since someone has just signed in there and got the session `new`.
    pub(super) async fn end_replaced(
        &self,
        request: &HeaderMap,
        unsent_key: Option<&str>,
        new_key: &str,
        new: &Session,
    ) -> Result<(), Fault> {
        let sent = self.all_in(request).await?;
        for old in &sent {
            let is_same_user = new.identity.is_user(&old.user);
            if is_same_user {
                self.pass_hosts_on(&old.key, new_key, new).await?;
            }
            self.backend.end(old, if is_same_user { OVERLAP } else { Duration::ZERO }).await?;
        }
        if let Some(key) = unsent_key
            && sent.iter().all(|old| old.key != key)
        {
            self.pass_hosts_on(key, new_key, new).await?;
            self.backend.end_by_key(key).await?;
        }
        Ok(())
    }

    /// Lets the cookies that other hosts have for a session lead to its successor. The old session
    /// must be the same user's and still valid, or a sign-in would revive cookies that were ended.
    async fn pass_hosts_on(
        &self,
        old_key: &str,
        new_key: &str,
        new: &Session,
    ) -> Result<(), Fault> {
        let Some(stored) = self.backend.stored() else { return Ok(()) };
        if self.config.rules.routes.iter().all(|route| route.hosts.is_empty()) {
            return Ok(());
        }
        let Some(Stored { value: old, .. }) = stored.records.read(old_key).await? else {
            return Ok(());
        };
        let Some(method) = self.methods.of(&old) else { return Ok(()) };
        if !stored.is_in_time(&old) || !self.may_follow(method, &old, new) {
            return Ok(());
        }
        let binding = Binding { session: Some(old_key.into()), ..method.bind(&old) };
        match self.people.current_standing(&binding).await {
            Ok(_) => Ok(stored.successors.note(old_key, &old, new_key).await?),
            Err(error) => error.cause().map(drop),
        }
    }

    /// Whether nothing but its replacement has ended `old`, and `new` gives its cookies nothing more.
    fn may_follow(&self, method: &dyn SignInMethod, old: &Session, new: &Session) -> bool {
        let provider = |session: &Session| {
            session.provider_tokens.as_ref().map(|tokens| tokens.provider.clone())
        };
        let is_vouched_for =
            old.refresh().is_none_or(|refresh| self.clock.now() < refresh.valid_until)
                && !method
                    .claim_gaps(&self.config, old.kept_claims(), &old.identity.claims)
                    .is_remapped;
        // The provider's tokens say how strong the new sign-in was, and an app may go by that.
        let passes_tokens =
            [Field::IdToken, Field::AccessToken].iter().any(|token| self.config.passes_on(token));
        let is_known_to_be_as_strong = self.config.session.claims.is_none()
            && Strength::of(&old.identity).is_like(&Strength::of(&new.identity));
        old.identity.is_user(&new.identity.user())
            && provider(old) == provider(new)
            && is_vouched_for
            && (!passes_tokens || is_known_to_be_as_strong)
    }

    /// These are not validated. A cookie that has expired or been superseded still names a session
    /// that may be valid through a newer copy of that cookie. Another host's cookie counts too, since
    /// its holder could sign out on that host. It may lead to a session that began a moment ago.
    async fn all_in(&self, request: &HeaderMap) -> Result<Vec<Arc<OpenedSession>>, StoreError> {
        let (mut all, now) = (Vec::new(), self.clock.now());
        for value in self.cookies.session_values(request) {
            if let Some(opened) = self.backend.open(&value, now).await?
                && let Some(latest) = self.backend.latest_uncached(&opened).await?
                && !self.memory.revocations.covers(&latest, now)
            {
                all.push(latest);
            }
        }
        Ok(all)
    }
}
