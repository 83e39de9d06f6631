//! The request path, in running order: parse → own endpoint? → identify → admit → forward → finish.

mod admit;
mod challenge;
mod context;
mod finish;
mod forward_auth;
mod mcp;
mod rate_limits;
mod refuse;
mod state;
mod streams;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, header};
use hyper::body::Body as _;

use crate::background_tasks;
use crate::config::Config;
use crate::endpoints::{self, EndpointRequest, Handler};
use crate::pages::{self, PageContext};
use crate::policy::Permit;
use crate::proxy::{Body, Proxy, add_slash_to_bare_prefix};
use crate::request::{
    ClientBody, Fault, Peer, Reply, RequestInfo, Scheme, is_grpc, is_navigation, is_program,
    lacks_host, traceparent,
};
use crate::services::Services;
use crate::telemetry::{DecisionLabel, trace};
use admit::{AdmissionOutcome, forwarded_identity};
use context::RequestContext;
use state::State;
use streams::Admitted;

/// Everything that serves requests under one config.
pub struct Gateway {
    pub config: Arc<Config>,
    pub services: Services,
    proxy: Proxy,
    state: Arc<State>,
}

/// Who made the answer.
enum Served {
    Own(Reply),
    App(Response<Body>),
}

impl Gateway {
    pub async fn handle(
        self: &Arc<Self>,
        request: Request<ClientBody>,
        peer: &Peer,
    ) -> Response<Body> {
        let (mut head, body) = request.into_parts();
        if !self.config.base_path.is_empty() {
            endpoints::restore_base_path(&self.config, &mut head);
        }
        let id = RequestInfo::id_for(&head, peer.is_within(&self.config.trusted_proxies));
        let mut context = RequestContext::begin(&head, id, peer);
        // pip accepts HTML, and would take the sign-in page for a list of packages.
        if is_navigation(&head.headers) && !(self.config.tokens.is_some() && is_program(&head)) {
            let cookies = &self.services.sessions.cookies;
            context.page = Some(match cookies.has_helper(&head.headers) {
                true => PageContext::from_cookies(|suffix| cookies.get(&head.headers, suffix)),
                false => PageContext::default(),
            });
        }
        if self.config.log.access {
            context.traceparent = traceparent(&head.headers);
        }
        // To a front proxy, the 200 of a gRPC refusal would mean yes.
        context.grpc = is_grpc(&head) && !self.config.is_own_path(head.uri.path());
        context.span = self.state.tracing.as_ref().map(|tracing| tracing.begin(&head).into());
        let traced = context.span.as_ref().and_then(|span| span.context());
        let served = {
            let mut running = pin!(self.run(head, body, peer, &mut context));
            poll_fn(|task| {
                let _attached = traced.clone().map(opentelemetry::Context::attach);
                running.as_mut().poll(task)
            })
            .await
        };
        let mut response = self.finish(served, &mut context);
        if let Some(update) = &context.cookie_update {
            Box::pin(self.update_cookie(update, context.max_cookie_lines, response.headers_mut()))
                .await;
        }
        response
    }

    async fn run<'g>(
        self: &'g Arc<Self>,
        mut head: Parts,
        body: ClientBody,
        peer: &Peer,
        context: &mut RequestContext<'g>,
    ) -> Result<Served, Fault> {
        let scheme =
            if self.config.tls.is_some() { Scheme::Https } else { self.config.public_url.scheme };
        if lacks_host(&head) {
            // This is HAProxy's `option httpchk` with no arguments. It cannot be meant for an app.
            if head.method == Method::OPTIONS && matches!(head.uri.path(), "/" | "*") {
                context.decision = DecisionLabel::Endpoint;
                return Ok(Served::Own(endpoints::liveness()));
            }
            if endpoints::find(&self.config, &head).is_some_and(|(endpoint, _)| endpoint.is_probe())
            {
                head.headers.insert(header::HOST, HeaderValue::from_static("localhost"));
            }
        }
        let info = context.parse(&head, peer, &self.config.trusted_proxies, scheme)?;

        if self.config.answers_itself(&info.host, head.uri.path()) {
            return Box::pin(self.serve_endpoint(head, body, peer, &info, context))
                .await
                .map(Served::Own);
        }

        let access = self.services.admission.read(&head, &info, !body.is_end_stream())?;
        let now = self.services.clock.now();
        match self.identify_and_admit(&access, &mut head, &info, now, context).await? {
            AdmissionOutcome::Admitted(permit, principal) => {
                if context.page.is_some()
                    && let Some(location) =
                        add_slash_to_bare_prefix(&head, &permit.route().forwarding)
                {
                    return Ok(Served::Own(pages::redirect(
                        &head.method,
                        &self.config.public_path(&info.host.name(), &location),
                    )));
                }
                let admitted = Admitted { access, principal, at: now, is_under_tool_rules: false };
                if let Some(route) = context.mcp {
                    return Box::pin(self.forward_to_mcp_server(
                        route,
                        admitted,
                        (head, body),
                        &info,
                        context,
                    ))
                    .await;
                }
                let request = (&mut head, body);
                self.forward(permit, &admitted, request, &info, context).await.map(Served::App)
            }
            AdmissionOutcome::Refused(refusal) => {
                Box::pin(self.refuse(refusal, &access, &head, &info, context))
                    .await
                    .map(Served::Own)
            }
        }
    }

    fn forward<'a>(
        self: &'a Arc<Self>,
        permit: Permit<'a>,
        admitted: &'a Admitted,
        (head, body): (&'a mut Parts, ClientBody),
        info: &'a RequestInfo,
        context: &RequestContext<'_>,
    ) -> impl Future<Output = Result<Response<Body>, Fault>> + use<'a> {
        let identity =
            admitted.principal.as_ref().map(|principal| forwarded_identity(principal, admitted.at));
        let started = context.started;
        let watch = move |stream| self.watch(admitted.clone(), stream, started);
        let upstream = || {
            permit
                .route()
                .forwarding
                .upstream
                .map_or(String::new(), |index| self.config.upstreams[index].address.to_string())
        };
        let span = context
            .span
            .as_ref()
            .and_then(|span| span.begin_exchange(head, upstream))
            .map(Box::new);
        self.proxy.forward(permit, head, body, info, identity, watch).inspect(|outcome| {
            if let Some(span) = span {
                trace::end_exchange(
                    *span,
                    outcome.as_ref().map(Response::status).map_err(|fault| fault.code),
                );
            }
        })
    }

    async fn serve_endpoint<'g>(
        self: &'g Arc<Self>,
        head: Parts,
        body: ClientBody,
        peer: &Peer,
        info: &RequestInfo,
        context: &mut RequestContext<'g>,
    ) -> Result<Reply, Fault> {
        let Some((endpoint, rest_of_path)) = endpoints::find(&self.config, &head) else {
            context.decision = DecisionLabel::Endpoint;
            return Err(Fault::not_found());
        };
        let Handler::Own(handler) = endpoint.handler else {
            return self
                .answer_check(&head, !body.is_end_stream(), rest_of_path, peer, info, context)
                .await;
        };
        context.decision = DecisionLabel::Endpoint;
        if endpoint.is_json_only {
            context.page = None;
        }
        context.is_oauth_client = endpoint.is_for_oauth_clients;
        if endpoint.is_for_oauth_clients && head.method == Method::OPTIONS {
            return Ok(endpoints::preflight());
        }
        let (params, body) = endpoint.read_input(&head, body).await?;
        let principal = endpoint.identify(&self.services, &head, &info.host).await?;
        context.identified(principal.as_ref(), &head.headers);
        // A handler that was dropped halfway because its client left would leave a right password
        // counted as a wrong one, or an account changed and its session not reissued.
        let (gateway, info, rest_of_path) = (self.clone(), info.clone(), rest_of_path.to_owned());
        let handling = background_tasks::run_to_end(async move {
            let (services, head, info, rest_of_path) =
                (&gateway.services, &head, &info, &*rest_of_path);
            endpoint
                .call(
                    handler,
                    &EndpointRequest {
                        services,
                        head,
                        info,
                        params,
                        body,
                        rest_of_path,
                        principal,
                    },
                )
                .await
        });
        handling.await.map_err(Fault::internal)?
    }
}
