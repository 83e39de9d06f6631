//! The request path, in running order: parse → own endpoint? → identify → authorize → forward.

mod authorize;
mod context;
mod endpoints;
mod finish;
mod forward_auth;
mod identify;
mod refuse;
mod state;
mod watch;

use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::{Body as _, Incoming};

use crate::config::Config;
use crate::login::Login;
use crate::pages::Pages;
use crate::policy::Policy;
use crate::proxy::{Body, Proxy};
use crate::request::{
    Fault, Peer, Reply, RequestInfo, Scheme, is_grpc, is_navigation, traceparent,
};
use crate::session::Sessions;
use authorize::Admission;
use context::RequestContext;
pub use state::State;

/// Everything that serves requests under one config.
pub struct Gateway {
    pub config: Arc<Config>,
    pub state: State,
    policy: Policy,
    sessions: Arc<Sessions>,
    login: Login,
    proxy: Proxy,
    pages: Arc<Pages>,
}

enum Served {
    Own(Reply),
    App(Response<Body>),
}

impl Gateway {
    pub async fn handle(
        self: &Arc<Self>,
        request: Request<Incoming>,
        peer: &Peer,
    ) -> Response<Body> {
        let (head, body) = request.into_parts();
        let id = RequestInfo::id_for(&head, peer.is_within(&self.config.trusted_proxies));
        let page = is_navigation(&head.headers).then(|| self.login.look(&head.headers));
        let mut context = RequestContext::begin(&head, id, peer, page);
        context.traceparent = self.config.log.access.then(|| traceparent(&head.headers)).flatten();
        // To a front proxy, the 200 of a gRPC refusal would mean yes.
        context.grpc = is_grpc(&head) && self.config.endpoint_at(head.uri.path()).is_none();
        let outcome = self.run(head, body, peer, &mut context).await;
        self.finish(outcome, &context)
    }

    async fn run<'g>(
        self: &'g Arc<Self>,
        mut head: Parts,
        body: Incoming,
        peer: &Peer,
        context: &mut RequestContext<'g>,
    ) -> Result<Served, Fault> {
        let scheme =
            if self.config.tls.is_some() { Scheme::Https } else { self.config.public_url.scheme };
        let info = RequestInfo::parse(
            &head,
            context.id.clone(),
            peer,
            &self.config.trusted_proxies,
            scheme,
        )?;
        context.parsed(&head, &info);

        if self.config.endpoint_at(head.uri.path()).is_some() {
            return Box::pin(self.serve(head, body, peer, &info, context)).await.map(Served::Own);
        }

        let now = self.state.clock.now();
        let identified = self.identify(&mut head.headers, now, context).await;
        match self.authorize(&head, body.is_end_stream(), &info, identified, now, context)? {
            Admission::Admit(permit, who) => {
                let subject = who.as_ref().map(|who| who.subject(now));
                let cutoff = || who.as_ref().map(|who| self.cutoff(who, context, &info, now));
                self.proxy
                    .forward(permit, head, body, &info, subject, cutoff)
                    .await
                    .map(Served::App)
            }
            Admission::Refuse(refusal) => {
                Box::pin(self.refuse(refusal, &head, &info, context)).await.map(Served::Own)
            }
        }
    }
}
