//! Identifies the caller of a request, asks for its admission, and notes the result for the log.

use http::request::Parts;
use http::{StatusCode, header};

use super::Gateway;
use super::context::RequestContext;
use crate::admission::{AccessRequest, Admission, Credential};
use crate::authn::Principal;
use crate::clock::Time;
use crate::config::{Route, Rule};
use crate::policy::{Decision, Permit};
use crate::proxy::ForwardedIdentity;
use crate::request::{Fault, RequestInfo};
use crate::telemetry::DecisionLabel;

pub enum AdmissionOutcome<'g> {
    /// With the principal that the app is told about.
    Admitted(Permit<'g>, Option<Principal>),
    Refused(Refusal<'g>),
}

pub enum Refusal<'g> {
    SignIn,
    /// By this rule, or for lack of a route.
    Deny(Option<&'g Rule>, Option<Principal>),
    /// The caller has to be known, and could not be identified or must not count.
    IdentifyError(Box<Fault>),
}

impl Gateway {
    /// Doorward's API keys and tokens are removed from the headers.
    pub(super) async fn identify_and_admit<'g>(
        &'g self,
        access: &AccessRequest,
        head: &mut Parts,
        info: &RequestInfo,
        now: Time,
        context: &mut RequestContext<'g>,
    ) -> Result<AdmissionOutcome<'g>, Fault> {
        let (services, headers) = (&self.services, &mut head.headers);
        let identified =
            services.authenticator.identify(headers, &access.host, now).await.map_err(Box::new);
        match &identified {
            Ok(principal) => context.identified(principal.as_ref(), headers),
            // A refresh that failed halfway has still spent the token in the browser's cookie.
            Err(fault) if fault.sign_in.is_some() => {
                if let Some(session) =
                    Box::pin(services.sessions.with_outdated_cookie(headers, &access.host)).await
                {
                    context.plan_cookie_update(session, headers);
                }
            }
            Err(_) => {}
        }
        let has_bearer_token =
            matches!(&identified, Ok(Some(principal)) if principal.is_bearer_token());
        let outcome = self.admit(access, identified, head, info, now, context)?;
        // An MCP server must not get a token that it could use elsewhere.
        if has_bearer_token && context.mcp.is_some() {
            head.headers.remove(header::AUTHORIZATION);
        }
        Ok(outcome)
    }

    /// Counts an admitted request against the limits of its routes.
    fn count<'g>(
        &self,
        routes: &[&'g Route],
        principal: Option<&Principal>,
        info: &RequestInfo,
        now: Time,
        context: &mut RequestContext<'g>,
    ) -> Result<(), Fault> {
        for route in routes {
            let Some(limit) = route.rate_limit else { continue };
            if let Err(wait) = self.state.rate_limits.count(
                route,
                limit,
                principal.map(Principal::user),
                info.client,
                now,
            ) {
                context.decision = DecisionLabel::Deny;
                context.rule = Some(&route.rule.name);
                return Err(Fault::rate_limited(wait));
            }
        }
        Ok(())
    }

    pub(super) fn admit<'g>(
        &'g self,
        access: &AccessRequest,
        identified: Result<Option<Principal>, Box<Fault>>,
        head: &Parts,
        info: &RequestInfo,
        now: Time,
        context: &mut RequestContext<'g>,
    ) -> Result<AdmissionOutcome<'g>, Fault> {
        let (principal, failure) = match identified {
            Ok(principal) => (principal, None),
            Err(fault) => (None, Some(fault)),
        };
        let credential = match failure {
            None => Ok(principal.as_ref().map(|principal| credential_of(principal, now))),
            Some(fault) => Err(fault),
        };
        let Admission {
            route,
            mcp,
            limited,
            decision,
            is_identified,
            identify_error,
            transport_error,
        } = self.services.admission.admit(access, credential)?;
        context.routed(route, mcp);
        if let Some(route) = mcp {
            let sent_bad_token = identify_error.is_some()
                || principal.is_none() && head.headers.contains_key(header::AUTHORIZATION);
            context.challenge = self.mcp_challenge(route, head, info, sent_bad_token);
            if let Some(fault) = transport_error {
                context.decision = DecisionLabel::Deny;
                return Err(*fault);
            }
        }

        let principal = if is_identified { principal } else { None };
        match decision {
            Decision::Allow(permit) => {
                if !std::mem::replace(&mut context.is_counted, true) {
                    self.count(&limited, principal.as_ref(), info, now, context)?;
                }
                context.decision = DecisionLabel::Allow;
                Ok(AdmissionOutcome::Admitted(permit, principal))
            }
            Decision::Deny(rule) => {
                context.decision = DecisionLabel::Deny;
                context.rule = rule.map(|rule| rule.name.as_str());
                Ok(AdmissionOutcome::Refused(Refusal::Deny(rule, principal)))
            }
            Decision::SignIn(rule) => {
                context.rule = Some(&rule.name);
                context.decision = match identify_error.as_ref().map(|fault| fault.status) {
                    None | Some(StatusCode::UNAUTHORIZED) => DecisionLabel::Login,
                    Some(StatusCode::FORBIDDEN) => DecisionLabel::Deny,
                    Some(_) => DecisionLabel::Error,
                };
                if mcp.is_none() {
                    context.challenge = self.basic_challenge(head);
                }
                Ok(AdmissionOutcome::Refused(
                    identify_error.map_or(Refusal::SignIn, Refusal::IdentifyError),
                ))
            }
        }
    }
}

pub fn credential_of(principal: &Principal, now: Time) -> Credential<'_> {
    match principal {
        Principal::Session(_) => Credential::Cookie(principal.caller(now)),
        Principal::Client(_) => Credential::Header(principal.caller(now)),
        Principal::Grant(active) => {
            Credential::Grant(principal.caller(now), &active.grant.restrictions)
        }
    }
}

pub fn forwarded_identity(principal: &Principal, now: Time) -> ForwardedIdentity<'_> {
    ForwardedIdentity {
        caller: principal.caller(now),
        tokens: principal.tokens(),
        header_cache: principal.header_cache(),
    }
}
