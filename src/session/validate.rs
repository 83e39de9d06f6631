//! Whether a session counts. Requests, open streams and cookie updates all ask here.

use std::sync::Arc;

use http::HeaderMap;

use super::Sessions;
use super::active::ActiveSession;
use super::header_cache::HeaderCache;
use super::opened::{CurrentIdentity, OpenedSession};
use crate::clock::Time;
use crate::people::{AccessError, Binding, Generation, Groups};
use crate::request::{Fault, Host};

const NOT_CONFIGURED: AccessError =
    AccessError::Ended("the config no longer has its provider or address");
const GONE: AccessError = AccessError::Ended("it was ended, or its secret is gone");

/// What a session is validated for, which decides the side effects.
#[derive(Clone, Copy, PartialEq)]
pub enum Usage {
    /// Counts as activity, and refreshes the tokens if that is due.
    Request,
    /// Changes nothing and asks no provider.
    Inspection,
    /// The periodic check of an open stream.
    Stream {
        /// Whether the client has sent something since the last check, which counts as activity.
        is_active: bool,
        /// Whether it is a WebSocket or an event stream, whose client reconnects.
        is_endless: bool,
    },
}

impl Sessions {
    /// The valid session among a request's cookies. A cookie that does not open, or whose session
    /// has ended, is no session rather than an error.
    pub async fn authenticate(
        self: &Arc<Self>,
        headers: &HeaderMap,
        host: &Host,
        usage: Usage,
        now: Time,
    ) -> Result<Option<ActiveSession>, Fault> {
        let Some(first) = self.cookies.first_session_value(headers) else { return Ok(None) };
        if let Some(opened) = self.backend.cache().get_local(first)
            && let Some(active) = self.accept_cookie(opened, host, usage, now).await?
        {
            return Ok(Some(active));
        }
        Box::pin(self.try_every_cookie(headers, host, usage, now)).await
    }

    /// The request's session if its cookie is out of date, even if it cannot be refreshed now.
    pub async fn with_outdated_cookie(
        self: &Arc<Self>,
        headers: &HeaderMap,
        host: &Host,
    ) -> Option<ActiveSession> {
        let now = self.clock.now();
        let Ok(Some(session)) = self.authenticate(headers, host, Usage::Inspection, now).await
        else {
            return None;
        };
        self.backend.needs_new_cookie(&session.opened, now).then_some(session)
    }

    /// Validates a session again, under this config, some time after it was first accepted.
    pub async fn revalidate(
        self: &Arc<Self>,
        earlier: &ActiveSession,
        usage: Usage,
    ) -> Result<ActiveSession, AccessError> {
        self.validate(earlier.opened.clone(), usage, self.clock.now()).await
    }

    async fn try_every_cookie(
        self: &Arc<Self>,
        headers: &HeaderMap,
        host: &Host,
        usage: Usage,
        now: Time,
    ) -> Result<Option<ActiveSession>, Fault> {
        for value in self.cookies.session_values(headers) {
            if let Some(opened) = self.backend.open(&value, now).await?
                && let Some(active) = self.accept_cookie(opened, host, usage, now).await?
            {
                return Ok(Some(active));
            }
        }
        Ok(None)
    }

    async fn accept_cookie(
        self: &Arc<Self>,
        opened: Arc<OpenedSession>,
        host: &Host,
        usage: Usage,
        now: Time,
    ) -> Result<Option<ActiveSession>, Fault> {
        if !opened.is_good_on(host) || self.backend.cookie_is_superseded(&opened, now) {
            return Ok(None);
        }
        match self.validate(opened, usage, now).await {
            Ok(active) => Ok(Some(active)),
            Err(AccessError::Ended(_) | AccessError::Blocked) => Ok(None),
            Err(AccessError::Unavailable(fault)) => Err(fault),
        }
    }

    /// The rare steps are boxed, to keep the future of an ordinary request small.
    pub(super) async fn validate(
        self: &Arc<Self>,
        opened: Arc<OpenedSession>,
        usage: Usage,
        now: Time,
    ) -> Result<ActiveSession, AccessError> {
        let mut opened = self.latest_unless_ended(opened, now).await?;
        let is_activity = matches!(usage, Usage::Request | Usage::Stream { is_active: true, .. });
        if is_activity && self.backend.should_note_activity(&opened, now) {
            self.backend.note_activity(&opened, now).await;
        }
        if opened.refresh_is_due(now) {
            match usage {
                Usage::Inspection => {}
                Usage::Stream { is_endless, .. } if self.backend.stored().is_none() => {
                    self.check_unrefreshed(&opened, is_endless)?
                }
                Usage::Request | Usage::Stream { .. } => {
                    // A refresh can change the address under which the session was ended.
                    if opened.asks_people {
                        Box::pin(self.ask_people(&opened, now)).await?;
                    }
                    opened = Box::pin(self.refresh(opened)).await?
                }
            }
        }
        if opened.claim_gaps.is_remapped {
            return Err(AccessError::Ended("the provider's settings for identities have changed"));
        }
        let current = if !opened.asks_people {
            None
        } else if let Some(current) = opened.standing.get(&self.people, now) {
            current
        } else {
            Box::pin(self.ask_people(&opened, now)).await?
        };
        let needs_new_cookie =
            usage == Usage::Request && self.backend.needs_new_cookie(&opened, now);
        Ok(ActiveSession { opened, current, needs_new_cookie })
    }

    async fn ask_people(
        &self,
        opened: &OpenedSession,
        now: Time,
    ) -> Result<Option<Arc<CurrentIdentity>>, AccessError> {
        let current_identity = |groups: &Groups| {
            let stored = &opened.record.identity;
            let regrouped = groups.apply_to(stored);
            let identity = match opened.own_strength() {
                Some(strength) => strength.apply_to(regrouped.unwrap_or_else(|| stored.clone())),
                None => regrouped?,
            };
            Some(Arc::new(CurrentIdentity { identity, header_cache: HeaderCache::default() }))
        };
        opened.standing.renew(&self.people, self.binding_of(opened)?, now, current_identity).await
    }

    /// The generation for a credential that this session makes, unless it has just been ended.
    pub async fn generation_for(&self, session: &ActiveSession) -> Result<Generation, AccessError> {
        Ok(self.people.current_standing(self.binding_of(&session.opened)?).await?.generation)
    }

    pub(super) fn binding_of<'o>(
        &self,
        opened: &'o OpenedSession,
    ) -> Result<&'o Binding, AccessError> {
        let method = self.methods.of(&opened.record).ok_or(NOT_CONFIGURED)?;
        let bind = || Binding { session: Some(opened.key.clone()), ..method.bind(&opened.record) };
        Ok(opened.binding.get_or_init(bind))
    }

    /// The first half of validation, which a refresh repeats once it has waited: the latest state
    /// of the session, if neither the config, its age nor a revocation has ended it.
    pub(super) async fn latest_unless_ended(
        &self,
        mut opened: Arc<OpenedSession>,
        now: Time,
    ) -> Result<Arc<OpenedSession>, AccessError> {
        if !self.backend.is_latest(&opened, now) {
            opened = self.backend.latest(&opened).await?.ok_or(GONE)?;
        }
        let mut is_revoked = self.memory.revocations.covers(&opened, now);
        // A new sign-in may have ended it a moment ago, and another host's cookie then leads to that.
        if is_revoked && opened.host_cookie().is_some() {
            opened = self.backend.latest_uncached(&opened).await?.ok_or(GONE)?;
            is_revoked = self.memory.revocations.covers(&opened, now);
        }
        if !opened.is_configured {
            return Err(NOT_CONFIGURED);
        }
        let is_within_limits = |seen| now < opened.record.deadline(&self.config.session, seen);
        if !is_within_limits(opened.record.seen)
            && !self.backend.unrecorded_activity(&opened).is_some_and(is_within_limits)
        {
            return Err(AccessError::Ended("it is past `lifetime` or `idle_timeout`"));
        }
        if is_revoked {
            return Err(AccessError::Ended("it was ended"));
        }
        Ok(opened)
    }
}
