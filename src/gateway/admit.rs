//! Identifies the caller of a request, asks for its admission, and notes the result for the log.

use http::{HeaderMap, StatusCode};

use super::Gateway;
use super::context::RequestContext;
use crate::admission::{AccessRequest, Admission, Credential};
use crate::authn::Principal;
use crate::clock::Time;
use crate::config::Rule;
use crate::policy::{Decision, Permit};
use crate::proxy::ForwardedIdentity;
use crate::request::Fault;
use crate::telemetry::DecisionLabel;

pub enum Outcome<'g> {
    /// With the principal that the app is told about.
    Admitted(Permit<'g>, Option<Principal>),
    Refused(Refusal<'g>),
}

pub enum Refusal<'g> {
    SignIn,
    /// By this rule, or for lack of a route.
    Deny(Option<&'g Rule>, Option<Principal>),
    /// The caller has to be known, and could not be identified or must not count.
    Obstacle(Box<Fault>),
}

impl Gateway {
    /// Doorward's API keys are removed from `headers`.
    pub(super) async fn identify_and_admit<'g>(
        &'g self,
        access: &AccessRequest,
        headers: &mut HeaderMap,
        now: Time,
        context: &mut RequestContext<'g>,
    ) -> Result<Outcome<'g>, Fault> {
        let (principal, failure) =
            match self.services.authenticator.identify(headers, &access.host, now).await {
                Ok(principal) => (principal, None),
                Err(fault) => (None, Some(Box::new(fault))),
            };
        context.identified(principal.as_ref(), headers);
        // A refresh that failed halfway has still spent the token in the browser's cookie.
        if failure.as_ref().is_some_and(|fault| fault.sign_in.is_some())
            && let Some(session) =
                Box::pin(self.services.sessions.with_outdated_cookie(headers, &access.host)).await
        {
            context.plan_cookie_update(session, headers);
        }
        let credential = match failure {
            None => Ok(principal.as_ref().map(|principal| credential_of(principal, now))),
            Some(fault) => Err(fault),
        };
        let Admission { route, decision, is_identified, obstacle } =
            self.services.admission.admit(access, credential)?;
        context.routed(route);

        let principal = if is_identified { principal } else { None };
        match decision {
            Decision::Allow(permit) => {
                context.decision = DecisionLabel::Allow;
                Ok(Outcome::Admitted(permit, principal))
            }
            Decision::Deny(rule) => {
                context.decision = DecisionLabel::Deny;
                context.rule = rule.map(|rule| rule.name.as_str());
                Ok(Outcome::Refused(Refusal::Deny(rule, principal)))
            }
            Decision::SignIn(rule) => {
                context.rule = Some(&rule.name);
                context.decision = match obstacle.as_ref().map(|fault| fault.status) {
                    None | Some(StatusCode::UNAUTHORIZED) => DecisionLabel::Login,
                    Some(StatusCode::FORBIDDEN) => DecisionLabel::Deny,
                    Some(_) => DecisionLabel::Error,
                };
                Ok(Outcome::Refused(obstacle.map_or(Refusal::SignIn, Refusal::Obstacle)))
            }
        }
    }
}

pub fn credential_of(principal: &Principal, now: Time) -> Credential<'_> {
    match principal {
        Principal::Session(_) => Credential::Cookie(principal.caller(now)),
        Principal::Client(_) => Credential::Header(principal.caller(now)),
    }
}

pub fn forwarded_identity(principal: &Principal, now: Time) -> ForwardedIdentity<'_> {
    ForwardedIdentity {
        caller: principal.caller(now),
        tokens: principal.tokens(),
        header_cache: principal.header_cache(),
    }
}
