//! The one step that admits or refuses a request. Proxied requests, forward-auth checks, open
//! streams, `check` and `explain` all go through [`AdmissionControl::admit`]. It reads no body,
//! clock or socket.

mod dry_run;
mod mcp;
mod origins;
mod restrictions;

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{Method, Uri};

use crate::config::{Config, Route};
use crate::policy::{Caller, Decision, Matches, Policy, Target};
use crate::request::{
    Destination, Fault, Host, Initiator, RequestInfo, is_write, preflight_method,
};

pub use dry_run::DryRun;
use mcp::PageOrigin;
pub use origins::distrusts;
pub use restrictions::Restrictions;

/// All that admission needs to know about a request. None of it depends on the config, so an open
/// stream can be put to a later one.
#[derive(Clone)]
pub struct AccessRequest {
    pub method: Method,
    pub uri: Uri,
    pub host: Host,
    pub client: IpAddr,
    destination: Option<Box<Destination>>,
    /// For a CORS preflight, the method that it asks about.
    preflight_for: Option<Box<str>>,
    /// For a write or a WebSocket handshake, the page that made the browser send it.
    write_from: Option<Initiator>,
    page_origin: Option<Box<PageOrigin>>,
    /// Whether a read-only token may send it.
    only_reads: bool,
    /// The MCP tool that it calls, once its body has been read.
    pub tool: Option<String>,
}

/// A caller, and how they proved who they are.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    /// A browser attaches a cookie even to requests that another site causes.
    Cookie(Caller<'a>),
    Header(Caller<'a>),
    Grant(Caller<'a>, &'a Restrictions),
}

pub struct Admission<'p> {
    /// The route of the path as it is written.
    pub route: Option<&'p Route>,
    /// The first `mcp` route that any reading of the path leads to.
    pub mcp: Option<&'p Route>,
    /// The routes with a `rate_limit` that any reading of the path leads to, each once.
    pub limited: Vec<&'p Route>,
    pub decision: Decision<'p>,
    /// Whether the decision is about the caller. If not, it is about a visitor, and the app must
    /// not be given the identity.
    pub is_identified: bool,
    /// Why the caller was taken for a visitor. If a visitor would have to sign in, this error is
    /// the answer instead.
    pub identify_error: Option<Box<Fault>>,
    /// Why an MCP server may not be sent this request, whoever sends it. The decision is then no.
    pub transport_error: Option<Box<Fault>>,
}

pub struct AdmissionControl {
    config: Arc<Config>,
    policy: Policy,
}

impl AccessRequest {
    fn new(head: &Parts, info: &RequestInfo, has_body: bool) -> Result<Self, Fault> {
        let is_write = is_write(head);
        Ok(Self {
            tool: None,
            page_origin: None,
            only_reads: !is_write || restrictions::reads_only(head),
            destination: Destination::of(head)?.map(Box::new),
            method: head.method.clone(),
            uri: head.uri.clone(),
            host: info.host.clone(),
            client: info.client,
            // A browser's preflight has no body, and one with a body could be a request in disguise.
            preflight_for: if has_body { None } else { preflight_method(head).map(Box::from) },
            write_from: is_write.then(|| Initiator::of(&head.headers, info)),
        })
    }

    /// The GET that a browser would send to follow a redirect.
    pub fn navigation_to(url: &url::Url, client: IpAddr) -> Option<Self> {
        Some(Self {
            method: Method::GET,
            uri: url.path().parse().ok()?,
            host: Host::from_text(url.host_str()?)?,
            client,
            destination: None,
            preflight_for: None,
            write_from: None,
            only_reads: true,
            tool: None,
            page_origin: None,
        })
    }
}

impl AdmissionControl {
    pub fn new(config: Arc<Config>) -> Self {
        Self { policy: Policy::new(config.rules.clone()), config }
    }

    /// Reads what [`Self::admit`] needs to know of a request.
    pub fn read(
        &self,
        head: &Parts,
        info: &RequestInfo,
        has_body: bool,
    ) -> Result<AccessRequest, Fault> {
        let mut request = AccessRequest::new(head, info, has_body)?;
        if self.config.has_mcp {
            request.read_origin(head, info);
        }
        Ok(request)
    }

    /// `credential` is `None` for a visitor, and an error if the caller could not be identified.
    /// The result is an error only for a request that no rule can be applied to.
    pub fn admit(
        &self,
        request: &AccessRequest,
        credential: Result<Option<Credential<'_>>, Box<Fault>>,
    ) -> Result<Admission<'_>, Fault> {
        // The app would echo the request to the client, with the tokens and the assertion in it.
        if ["TRACE", "TRACK"].iter().any(|echo| request.method.as_str().eq_ignore_ascii_case(echo))
        {
            return Err(Fault::method_not_allowed("").because("TRACE is never passed on"));
        }
        if let Some(method) = &request.preflight_for
            && let Some(permit) = self.select(method, request)?.permit_preflight()
        {
            let route = Some(permit.route());
            return Ok(Admission {
                route,
                mcp: None,
                limited: Vec::new(),
                decision: Decision::Allow(permit),
                is_identified: false,
                identify_error: None,
                transport_error: None,
            });
        }
        let matches = self.matches(request)?;
        let (caller, identify_error) = match credential {
            Ok(Some(Credential::Cookie(_))) if self.is_cross_origin_write(request, &matches) => {
                (None, Some(Box::new(Fault::cross_origin())))
            }
            Ok(Some(Credential::Cookie(caller)))
                if self.would_forward_unknown_claim(caller, &matches) =>
            {
                (None, None)
            }
            Ok(Some(Credential::Cookie(caller) | Credential::Header(caller))) => {
                (Some(caller), None)
            }
            Ok(Some(Credential::Grant(caller, restrictions))) => {
                match self.check_restrictions(restrictions, caller, request, &matches) {
                    Ok(()) => (Some(caller), None),
                    Err(fault) => (None, Some(fault.into())),
                }
            }
            Ok(None) => (None, None),
            Err(fault) => (None, Some(fault)),
        };
        let mcp = matches.iter().filter_map(|found| found.route).find(|route| route.mcp.is_some());
        let transport_error =
            mcp.and_then(|route| self.check_mcp_transport(route, request).err()).map(Box::new);
        let decision = match transport_error {
            None => matches.decide(caller),
            Some(_) => Decision::Deny(mcp.map(|route| &route.rule)),
        };
        let mut limited = Vec::<&Route>::new();
        for route in matches
            .iter()
            .filter_map(|found| found.route)
            .filter(|route| route.rate_limit.is_some())
        {
            if !limited.iter().any(|known| std::ptr::eq(*known, route)) {
                limited.push(route);
            }
        }
        Ok(Admission {
            limited,
            route: matches.route(),
            mcp,
            transport_error,
            decision,
            is_identified: caller.is_some(),
            identify_error,
        })
    }

    /// The routes that decide a request, for explaining a decision.
    pub fn matches<'a>(&self, request: &'a AccessRequest) -> Result<Matches<'_, 'a>, Fault> {
        let method = request.method.as_str();
        let mut matches = self.select(method, request)?;
        matches.tool = request.tool.as_deref();
        if let Some(destination) = &request.destination {
            // Some servers ignore the destination's host, so it is looked up on both.
            let own_host = request.host.name();
            let other_host =
                destination.host.as_ref().map(Host::name).filter(|name| *name != own_host);
            for host in [own_host].into_iter().chain(other_host) {
                let target =
                    Target { method, host: &host, path: &destination.path, client: request.client };
                self.policy.add_destination(&mut matches, target).map_err(|bad| {
                    Fault::bad_request(format!(
                        "The Destination header is refused. {}",
                        bad.sentence()
                    ))
                })?;
            }
        }
        let base = &self.config.base_path;
        if !base.is_empty() && self.config.has_base_path(&request.host.name()) {
            let target =
                Target { method, host: &request.host.name(), path: "", client: request.client };
            self.policy.add_other_spellings(&mut matches, base, target);
        }
        Ok(matches)
    }

    fn select<'a>(
        &self,
        method: &str,
        request: &'a AccessRequest,
    ) -> Result<Matches<'_, 'a>, Fault> {
        let target = Target {
            method,
            host: &request.host.name(),
            path: request.uri.path(),
            client: request.client,
        };
        self.policy.select(target).map_err(|bad| Fault::bad_request(bad.sentence()))
    }

    /// The app would take a missing header or role to mean that the user lacks the claim, so such
    /// a caller counts as a visitor until they have signed in again.
    fn would_forward_unknown_claim(&self, caller: Caller<'_>, matches: &Matches<'_, '_>) -> bool {
        let (Some(unknown), Some(route)) = (caller.unknown_claims(), matches.route()) else {
            return false;
        };
        unknown.is_certain
            && (caller.has_unknown_role(&self.config.rules.roles)
                || unknown.names.iter().any(|name| self.config.forwards_claim(route, name)))
    }

    /// Whether another origin is using the cookie for a write that its route does not accept.
    fn is_cross_origin_write(&self, request: &AccessRequest, matches: &Matches<'_, '_>) -> bool {
        request.write_from.as_ref().is_some_and(|page| distrusts(&self.config, page, &request.host))
            && !matches.iter().all(|found| found.route.is_some_and(|route| route.cross_origin))
    }
}
