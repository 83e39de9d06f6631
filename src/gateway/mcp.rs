//! The further steps of a request to an MCP server: its message, the rules for the
//! tool that it calls, and the list of tools in the answer.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderValue, header};
use serde_json::json;

use super::admit::{AdmissionOutcome, Refusal};
use super::context::RequestContext;
use super::streams::Admitted;
use super::{Gateway, Served};
use crate::authn::Principal;
use crate::config::Route;
use crate::identity::Identity;
use crate::mcp::{Message, SessionIds, filter_tool_lists};
use crate::proxy::check_framing;
use crate::request::{ClientBody, Fault, RequestInfo, is_upgrade, read_body};
use crate::session::Usage;
use crate::telemetry::DecisionLabel;

/// The default of `max_body` on these routes, and the limit of the official SDKs too.
const MAX_MESSAGE_BYTES: u64 = 4 * 1024 * 1024;
const MESSAGE_DEADLINE: Duration = Duration::from_secs(30);

impl Gateway {
    /// For a request that the rules for paths have admitted.
    pub(super) async fn forward_to_mcp_server<'g>(
        self: &'g Arc<Self>,
        route: &Route,
        mut admitted: Admitted,
        (mut head, body): (Parts, ClientBody),
        info: &RequestInfo,
        context: &mut RequestContext<'g>,
    ) -> Result<Served, Fault> {
        context.decision = DecisionLabel::Error;
        let has_tool_rules = self.services.admission.matches(&admitted.access)?.has_tool_rules();
        admitted.is_under_tool_rules = has_tool_rules;
        if has_tool_rules && is_upgrade(&head) {
            return Err(Fault::bad_request("Tools cannot be called over a WebSocket here."));
        }
        check_framing(&head.headers)?;
        let limit = route.forwarding.max_body.unwrap_or(MAX_MESSAGE_BYTES);
        let limit = limit.try_into().unwrap_or(usize::MAX);
        let body = read_body(body, limit, MESSAGE_DEADLINE, Some(self.buffers())).await?;
        let message = match Message::parse(&head, &body) {
            Ok(message) => message,
            Err(unreadable) => {
                context.log_fault(
                    &Fault::bad_request(unreadable.sentence).because(unreadable.sentence),
                );
                return Ok(Served::Own(unreadable.reply()));
            }
        };
        context.tool.clone_from(&message.tool);
        admitted.access.tool.clone_from(&message.tool);

        // The body may have taken long, and the caller may have lost access meanwhile.
        let (authenticator, now) = (&self.services.authenticator, self.services.clock.now());
        let principal = match &admitted.principal {
            Some(principal) => {
                match authenticator.revalidate(principal, Usage::Inspection, now).await {
                    Ok(principal) => Ok(Some(principal)),
                    Err(error) => Err(Box::new(match error.cause() {
                        Ok(cause) => Fault::bad_credential().because(cause),
                        Err(fault) => fault,
                    })),
                }
            }
            None => Ok(None),
        };
        let permit =
            match self.admit(&admitted.access, principal, &head, info, admitted.at, context)? {
                AdmissionOutcome::Admitted(permit, principal) => {
                    admitted.principal = principal;
                    permit
                }
                AdmissionOutcome::Refused(Refusal::Deny(rule, _)) => {
                    return Ok(Served::Own(message.forbidden(rule.map(|rule| &*rule.name))));
                }
                AdmissionOutcome::Refused(refusal) => {
                    return self
                        .refuse(refusal, &admitted.access, &head, info, context)
                        .await
                        .map(Served::Own);
                }
            };

        let newest = self.newest();
        if !Arc::ptr_eq(&newest, self) && !newest.still_admits(&admitted) {
            context.decision = DecisionLabel::Deny;
            return Err(Fault::forbidden("The rules changed while this request was under way."));
        }

        // Every answer is filtered: a server sends a list on any stream whose request has the same id.
        if has_tool_rules {
            head.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        let session_ids = self.session_ids(permit.route(), &admitted);
        session_ids
            .verify(&mut head.headers)
            .inspect_err(|_| context.decision = DecisionLabel::Deny)?;
        let mut response = self
            .forward(permit, &admitted, (&mut head, ClientBody::Read(body)), info, context)
            .await?;
        session_ids.sign(response.headers_mut());
        if !has_tool_rules {
            return Ok(Served::App(response));
        }
        let gateway = self.clone();
        filter_tool_lists(
            response,
            self.buffers().clone(),
            Box::new(move |tool| gateway.newest().may_call(&admitted, tool)),
        )
        .map(Served::App)
    }

    /// Visitors cannot be told apart, so they count as one user.
    fn session_ids(&self, route: &Route, admitted: &Admitted) -> SessionIds<'_> {
        let server =
            route.forwarding.upstream.map(|index| self.config.upstreams[index].address.to_string());
        let identity = admitted.principal.as_ref().map(Principal::identity);
        let method = identity.and_then(|identity| self.services.methods.get(&identity.provider));
        let owner =
            json!([server, identity.map(Identity::user), method.map(|method| method.issuer())]);
        SessionIds { secrets: &self.config.session.secrets, owner: owner.to_string() }
    }

    fn may_call(&self, admitted: &Admitted, tool: &str) -> bool {
        let mut call = admitted.clone();
        call.access.tool = Some(tool.into());
        self.still_admits(&call)
    }
}
