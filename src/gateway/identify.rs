//! Who is calling.

use std::sync::Arc;

use http::{HeaderMap, header};

use super::{Gateway, RequestContext};
use crate::clock::Time;
use crate::identity::Identity;
use crate::login::{ApiClient, Credential};
use crate::policy::Caller;
use crate::proxy::ForwardedIdentity;
use crate::request::Fault;
use crate::session::ActiveSession;

#[derive(Clone)]
pub enum Principal {
    Session(Arc<ActiveSession>),
    ApiClient(Arc<ApiClient>),
}

impl Principal {
    pub fn identity(&self) -> &Identity {
        match self {
            Self::Session(active) => &active.session.identity,
            Self::ApiClient(program) => &program.identity,
        }
    }

    pub fn user(&self) -> &str {
        match self {
            Self::Session(active) => &active.user,
            Self::ApiClient(program) => &program.user,
        }
    }

    pub fn session(&self) -> Option<&Arc<ActiveSession>> {
        match self {
            Self::Session(active) => Some(active),
            Self::ApiClient(_) => None,
        }
    }

    pub fn subject(&self, now: Time) -> ForwardedIdentity<'_> {
        let (grant, ready) = match self {
            Self::Session(active) => (&active.session.grant, &active.header_cache),
            Self::ApiClient(program) => (&program.grant, &program.header_cache),
        };
        ForwardedIdentity {
            caller: Caller::new(self.identity(), now),
            grant: grant.as_ref(),
            header_cache: ready,
        }
    }
}

impl Gateway {
    /// A good key or token wins over the cookie. Any other is the app's own if there is a session,
    /// and otherwise an error, as is whatever keeps the caller from being known just now.
    pub(super) async fn identify(
        &self,
        headers: &mut HeaderMap,
        now: Time,
        context: &mut RequestContext<'_>,
    ) -> Result<Option<Principal>, Fault> {
        context.who = match self.login.credential(headers, now).await? {
            Credential::Good(program) => Some(Principal::ApiClient(program)),
            credential => match (self.session(headers, now, context).await?, credential) {
                (None, Credential::Unknown(fault)) => return Err(fault),
                (active, _) => active.map(Principal::Session),
            },
        };
        Ok(context.who.clone())
    }

    pub(super) async fn session(
        &self,
        headers: &HeaderMap,
        now: Time,
        context: &mut RequestContext<'_>,
    ) -> Result<Option<Arc<ActiveSession>>, Fault> {
        let Some(found) = self.sessions.find(headers, now).await? else { return Ok(None) };
        // An account's groups are added on each request, and stay out of the cookie.
        let as_sent = found.session.account.is_some().then(|| found.clone());
        let Some(active) = self.up_to_date(found, now).await? else { return Ok(None) };
        if self.sessions.wants_update(&active, now) {
            let cookies = headers
                .get_all(header::COOKIE)
                .into_iter()
                .map(|field| (header::COOKIE, field.clone()));
            context.cookie_due =
                Some((as_sent.unwrap_or_else(|| active.clone()), cookies.collect()));
        }
        Ok(Some(active))
    }

    pub(super) async fn up_to_date(
        &self,
        active: Arc<ActiveSession>,
        now: Time,
    ) -> Result<Option<Arc<ActiveSession>>, Fault> {
        if active.session.is_due(now) {
            Box::pin(self.login.refresh(active)).await
        } else if self.login.depends_on_account(&active.session) {
            Box::pin(self.login.with_account(active)).await
        } else {
            Ok(Some(active))
        }
    }
}
