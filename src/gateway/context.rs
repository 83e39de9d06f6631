//! What the stages learn about a request that is needed once its answer is ready.

use std::net::IpAddr;

use std::time::Instant;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};

use super::challenge::Challenge;
use crate::authn::Principal;
use crate::config::Route;
use crate::pages::PageContext;
use crate::request::{Fault, Host, Peer, RequestInfo, Scheme};
use crate::session::ActiveSession;
use crate::telemetry::trace::RequestSpan;
use crate::telemetry::{self, Access, DecisionLabel, metrics};

pub struct RequestContext<'g> {
    pub id: HeaderValue,
    /// Present when Doorward's own answers are for a person rather than a program.
    pub page: Option<PageContext>,
    principal: Option<Principal>,
    route: Option<&'g Route>,
    /// The route, or the requirement that refused.
    pub rule: Option<&'g str>,
    pub decision: DecisionLabel,
    /// The `mcp` route that some reading of the path leads to.
    pub mcp: Option<&'g Route>,
    pub tool: Option<String>,
    /// Whether it has counted against its rate limits. A request to an MCP server is admitted twice.
    pub is_counted: bool,
    pub span: Option<Box<RequestSpan>>,
    /// For the answer, if that is a 401 of Doorward's own.
    pub challenge: Option<Challenge>,
    /// Whether the request is for an endpoint that OAuth clients call, also from other sites' pages.
    pub is_oauth_client: bool,
    pub cookie_update: Option<Box<CookieUpdate>>,
    /// A cookie that takes more `Set-Cookie` lines than this is not sent.
    pub max_cookie_lines: usize,
    pub grpc: bool,
    pub started: Instant,
    pub method: Method,
    pub uri: Uri,
    pub traceparent: Option<HeaderValue>,
    client: IpAddr,
    scheme: Scheme,
    host: Option<Host>,
}

/// A session whose cookie is to be set anew, and the request's cookies.
pub struct CookieUpdate {
    pub session: ActiveSession,
    pub request: HeaderMap,
}

impl<'g> RequestContext<'g> {
    pub fn begin(head: &Parts, id: HeaderValue, peer: &Peer) -> Self {
        Self {
            id,
            page: None,
            principal: None,
            route: None,
            rule: None,
            mcp: None,
            tool: None,
            is_counted: false,
            span: None,
            scheme: Scheme::Http,
            challenge: None,
            is_oauth_client: false,
            traceparent: None,
            decision: DecisionLabel::Error,
            cookie_update: None,
            started: Instant::now(),
            max_cookie_lines: usize::MAX,
            grpc: false,
            method: head.method.clone(),
            uri: head.uri.clone(),
            client: peer.address,
            host: None,
        }
    }

    /// Parses the request, and notes its client and host for the log.
    pub fn parse(
        &mut self,
        head: &Parts,
        peer: &Peer,
        trusted: &[ipnet::IpNet],
        scheme: Scheme,
    ) -> Result<RequestInfo, Fault> {
        let info = RequestInfo::parse(head, self.id.clone(), peer, trusted, scheme)?;
        self.client = info.client;
        self.scheme = info.scheme;
        self.host = Some(info.host.clone());
        Ok(info)
    }

    pub fn identified(&mut self, principal: Option<&Principal>, headers: &HeaderMap) {
        self.principal = principal.cloned();
        if let Some(principal) = principal {
            telemetry::note_person(principal.identity());
        }
        if let Some(session) = principal.and_then(Principal::session)
            && session.needs_new_cookie()
        {
            self.plan_cookie_update(session.clone(), headers);
        }
    }

    pub fn plan_cookie_update(&mut self, session: ActiveSession, headers: &HeaderMap) {
        let cookies = headers
            .get_all(header::COOKIE)
            .into_iter()
            .map(|field| (header::COOKIE, field.clone()));
        self.cookie_update = Some(Box::new(CookieUpdate { session, request: cookies.collect() }));
    }

    pub fn routed(&mut self, route: Option<&'g Route>, mcp: Option<&'g Route>) {
        self.mcp = mcp;
        self.route = route;
        self.rule = route.map(|route| route.rule.name.as_str());
        if mcp.is_some() || route.is_some_and(|route| route.api) {
            self.page = None;
        }
    }

    pub fn id_text(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    pub fn log_fault(&self, fault: &Fault) {
        let (request_id, error) = (self.id_text(), fault.code);
        if matches!(fault.status, StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT) {
            metrics::UPSTREAM_ERRORS.count([self.route_name(), error]);
        }
        match &fault.cause {
            Some(cause) => tracing::warn!(request_id, error, cause = &**cause, "a request failed"),
            None => {
                tracing::debug!(request_id, error, cause = &*fault.sentence, "a request failed")
            }
        }
    }

    pub fn count(&self, status: StatusCode) {
        metrics::count_request(
            self.route_name(),
            self.decision,
            status.as_u16(),
            self.started.elapsed(),
        );
    }

    pub fn end_span(&mut self, status: StatusCode) {
        if let Some(mut span) = self.span.take() {
            let pattern = self.route.map(|route| &*route.pattern.text);
            span.describe(&self.access(status), &self.method, self.scheme.as_str(), pattern);
        }
    }

    /// Empty if none matched.
    fn route_name(&self) -> &str {
        self.route.map_or("", |route| &route.rule.name)
    }

    pub fn access(&self, status: StatusCode) -> Access<'_> {
        Access {
            id: self.id_text(),
            client: self.client,
            method: self.method.as_str(),
            host: self.host.as_ref().and_then(|host| host.as_sent().to_str().ok()),
            path: self.uri.path(),
            status: status.as_u16(),
            elapsed: self.started.elapsed(),
            user: self.principal.as_ref().map(Principal::user),
            grant: self.principal.as_ref().and_then(Principal::grant).map(|grant| &*grant.id),
            tool: self.tool.as_deref(),
            rule: self.rule,
            decision: self.decision,
            traceparent: self.traceparent.as_ref().and_then(|value| value.to_str().ok()),
        }
    }
}
