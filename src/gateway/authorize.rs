//! Asks the policy, about the caller that a request may speak for.

use http::request::Parts;

use super::identify::Principal;
use super::{Gateway, RequestContext};
use crate::clock::Time;
use crate::config::Rule;
use crate::policy::{Caller, Decision, Matches, Permit, Target};
use crate::request::{Fault, Initiator, RequestInfo, is_write, preflight_method};
use crate::telemetry::DecisionLabel;

pub enum Admission<'g> {
    Admit(Permit<'g>, Option<Principal>),
    Refuse(Refusal<'g>),
}

pub enum Refusal<'g> {
    SignIn,
    Deny(Option<&'g Rule>, Option<Principal>),
}

impl Gateway {
    pub(super) fn authorize<'g>(
        &'g self,
        head: &Parts,
        bodiless: bool,
        info: &RequestInfo,
        identified: Result<Option<Principal>, Fault>,
        now: Time,
        context: &mut RequestContext<'g>,
    ) -> Result<Admission<'g>, Fault> {
        if let Some(method) = preflight_method(head).filter(|_| bodiless)
            && let Some(permit) = self.select(method, head, info)?.permit_preflight()
        {
            context.routed(Some(permit.route()));
            context.decision = DecisionLabel::Allow;
            return Ok(Admission::Admit(permit, None));
        }
        let matches = self.select(head.method.as_str(), head, info)?;
        context.routed(matches.route());

        // When the identity is unknown or must not count, the request goes on as a visitor's. If
        // that is not enough, the obstacle is the answer rather than a sign-in.
        let (who, obstacle) = match identified {
            Ok(Some(who)) if self.is_forged(&who, &matches, head, info) => {
                (None, Some(Fault::cross_origin()))
            }
            Ok(who) => (who, None),
            Err(fault) => (None, Some(fault)),
        };
        match matches.decide(who.as_ref().map(|who| Caller::new(who.identity(), now))) {
            Decision::Allow(permit) => {
                context.decision = DecisionLabel::Allow;
                Ok(Admission::Admit(permit, who))
            }
            Decision::Deny(rule) => {
                (context.decision, context.rule) =
                    (DecisionLabel::Deny, rule.map(|rule| rule.name.as_str()));
                Ok(Admission::Refuse(Refusal::Deny(rule, who)))
            }
            Decision::SignIn(rule) => {
                context.rule = Some(&rule.name);
                context.decision = match obstacle.as_ref().map(|fault| fault.status.as_u16()) {
                    None | Some(401) => DecisionLabel::Login,
                    Some(403) => DecisionLabel::Deny,
                    Some(_) => DecisionLabel::Error,
                };
                obstacle.map_or(Ok(Admission::Refuse(Refusal::SignIn)), Err)
            }
        }
    }

    pub(super) fn select<'h>(
        &self,
        method: &str,
        head: &'h Parts,
        info: &RequestInfo,
    ) -> Result<Matches<'_, 'h>, Fault> {
        let target =
            Target { method, host: &info.host.name(), path: head.uri.path(), client: info.client };
        self.policy.select(target).map_err(|bad| Fault::bad_request(bad.sentence()))
    }

    /// Whether another origin is riding on the cookie.
    fn is_forged(
        &self,
        who: &Principal,
        matches: &Matches<'_, '_>,
        head: &Parts,
        info: &RequestInfo,
    ) -> bool {
        who.session().is_some()
            && is_write(head)
            && Initiator::of(&head.headers, info, &self.config.trusted_origins)
                == Initiator::Foreign
            && !matches.iter().all(|found| found.route.is_some_and(|route| route.cross_origin))
    }
}
