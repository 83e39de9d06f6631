//! Carries an admitted request to the app, and its answer back.

mod app_cookie;
mod assertion;
mod body;
mod connect;
mod connection_auth;
mod exchange;
mod forwarded_identity;
mod framing;
mod identity_headers;
mod pool;
mod prefix;
mod resend;
mod scrub;
mod spelling;
mod tunnel;
mod upload;
mod watched;

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode, Uri, header};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;

use crate::config::{Config, Forwarding, Route};
use crate::policy::Permit;
use crate::request::{
    Fault, RequestInfo, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, X_REQUEST_ID, is_grpc,
};
use crate::session::Cookies;
pub use assertion::Assertions;
pub use body::Body;
use body::PooledBody;
pub use connect::BUFFER_BYTES;
use connection_auth::Sender;
use exchange::Protocol;
pub use forwarded_identity::ForwardedIdentity;
pub use framing::check_framing;
use framing::label_transfer_codings;
use identity_headers::IdentityHeaders;
use pool::Pool;
pub use prefix::add_slash_to_bare_prefix;
use prefix::{App, add_prefix_to_locations};
use scrub::Scrubber;
use spelling::{SOAP_ACTION, irregular_spellings};
use upload::RequestBody;
pub use upload::{BodyError, ClientBody};
pub use watched::{AccessWatch, Stream, StreamEnd};
use watched::{ClientActivity, Watched};

const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

pub struct Proxy {
    pools: Vec<Pool>,
    scrubber: Arc<Scrubber>,
    identity: IdentityHeaders,
    /// Where Doorward's own endpoints live.
    own_prefix: String,
}

impl Proxy {
    pub fn new(config: &Config, cookies: Arc<Cookies>, assertions: Arc<Assertions>) -> Self {
        Self {
            pools: config.upstreams.iter().cloned().map(Pool::new).collect(),
            scrubber: Scrubber::new(config, cookies).into(),
            identity: IdentityHeaders::new(config, assertions),
            own_prefix: config.prefix.clone(),
        }
    }

    /// `watch` is called only for what may last: a slow answer, a tunnel, or a body that is not small.
    pub async fn forward(
        &self,
        permit: Permit<'_>,
        mut head: Parts,
        body: ClientBody,
        info: &RequestInfo,
        identity: Option<ForwardedIdentity<'_>>,
        watch: impl Fn(Stream) -> AccessWatch,
    ) -> Result<Response<Body>, Fault> {
        let route = permit.route();
        let Forwarding { upstream, max_body, .. } = route.forwarding;
        let pool = upstream.and_then(|index| self.pools.get(index)).ok_or_else(Fault::not_found)?;
        check_framing(&head.headers)?;
        if max_body.is_some_and(|limit| body.size_hint().lower() > limit) {
            return Err(Fault::body_too_large());
        }

        let upgrade: Option<(HeaderValue, OnUpgrade)> =
            tunnel::requested(&head, !body.is_end_stream(), &route.forwarding.upgrades)
                .and_then(|name| Some((name, head.extensions.remove()?)));
        let protocol = match upgrade {
            Some(_) => Protocol::Upgrade,
            None if is_grpc(&head) => Protocol::Grpc,
            None => Protocol::Http,
        };
        self.rewrite(&mut head.headers, route, info, identity)?;
        if let Some((name, _)) = &upgrade {
            tunnel::announce(&mut head.headers, name);
        }
        if upgrade.is_some() || head.headers.contains_key(SOAP_ACTION) {
            head.extensions.extend(Box::pin(irregular_spellings()).await);
        }
        if head.uri.authority().is_some() || route.forwarding.strip_prefix.is_some() {
            head.uri = target_for_app(&head, &route.forwarding)?;
        }

        // The answer to a POST ends by itself, and its client could not ask for the rest.
        let can_reconnect = head.method == http::Method::GET;
        let body = RequestBody::new(body, max_body, &self.scrubber, &watch);
        let sender = Sender { info, identity: identity.map(|identity| identity.caller.identity) };
        let (mut response, lease) =
            exchange::send(pool, Request::from_parts(head, body), protocol, sender, &watch).await?;
        *response.version_mut() = http::Version::HTTP_11;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return self.open_tunnel(response, upgrade, watch);
        }
        let (mut head, body) = response.into_parts();
        label_transfer_codings(&mut head)?;
        self.scrubber.response(&mut head.headers);
        if let Some(prefix) = &route.forwarding.strip_prefix
            && route.forwarding.rewrite_redirects
        {
            let app =
                App { upstream: pool.upstream(), send_host: route.forwarding.send_host.as_ref() };
            add_prefix_to_locations(&mut head.headers, &prefix.0, &self.own_prefix, app, info);
        }
        let is_endless = || can_reconnect && is_event_stream(&head.headers);
        let watch = || watch(Stream { is_endless: is_endless(), activity: None });
        let body = Body::App(Watched::new(PooledBody::new(body, lease), watch));
        Ok(Response::from_parts(head, body))
    }

    /// `response` is the app's 101, and `upgrade` what the client asked for.
    fn open_tunnel(
        &self,
        mut response: Response<Incoming>,
        upgrade: Option<(HeaderValue, OnUpgrade)>,
        watch: impl Fn(Stream) -> AccessWatch,
    ) -> Result<Response<Body>, Fault> {
        let unasked =
            || Fault::app_down("the app switched to a protocol that it was not asked for");
        let (name, client_side) = upgrade.ok_or_else(unasked)?;
        let app_side = tunnel::accepted(&mut response, &name).ok_or_else(unasked)?;
        self.scrubber.response(response.headers_mut());
        tunnel::announce(response.headers_mut(), &name);
        let activity = ClientActivity::default();
        let watch = watch(Stream { is_endless: true, activity: Some(activity.clone()) });
        let task = tokio::spawn(tunnel::run(client_side, app_side, watch, activity));
        // For the server, which closes the client's connection by ending this task.
        response.extensions_mut().insert(task.abort_handle());
        Ok(response.map(|_| Body::Own(bytes::Bytes::new())))
    }

    /// Turns a client's headers into the app's. Hop-by-hop headers go first and identity goes in
    /// last, so that a client cannot have an identity header removed by naming it in `Connection`.
    pub fn rewrite(
        &self,
        headers: &mut HeaderMap,
        route: &Route,
        info: &RequestInfo,
        identity: Option<ForwardedIdentity<'_>>,
    ) -> Result<(), Fault> {
        self.scrubber.request(headers, info.proxied);
        headers.reserve(10);
        // Both get the host that the rules saw, whichever of them the app reads.
        headers.insert(
            header::HOST,
            route.forwarding.send_host.as_ref().unwrap_or(&info.host).as_sent().clone(),
        );
        headers.insert(X_FORWARDED_HOST, info.host.as_sent().clone());
        headers.insert(X_FORWARDED_FOR, info.forwarded_for.clone());
        headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(info.scheme.as_str()));
        headers.insert(X_REQUEST_ID, info.id.clone());
        if let Some(prefix) =
            route.forwarding.strip_prefix.as_ref().and_then(|prefix| prefix.0.parse().ok())
        {
            headers.insert(X_FORWARDED_PREFIX, prefix);
        }
        self.identity.write(headers, route, info, identity)
    }

    /// Whether a header must never reach the app from a client, whoever passes it on.
    pub fn is_reserved(&self, name: &HeaderName) -> bool {
        self.scrubber.is_forbidden(name.as_str(), true)
    }

    /// Closes the connections to apps that have been idle for long.
    pub fn sweep(&self) {
        self.pools.iter().for_each(Pool::sweep);
    }
}

/// Whether the app takes a connection.
pub async fn probe(upstream: &crate::config::Upstream) -> Result<(), String> {
    connect::Connector::new(upstream.clone())
        .http1()
        .await
        .map(drop)
        .map_err(|fault| fault.cause.unwrap_or_default().into())
}

/// Server-sent events, or a camera's stream of images.
fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let kind = kind.split(';').next().unwrap_or_default().trim();
    ["text/event-stream", "multipart/x-mixed-replace"]
        .iter()
        .any(|endless| kind.eq_ignore_ascii_case(endless))
}

fn target_for_app(head: &Parts, forwarding: &Forwarding) -> Result<Uri, Fault> {
    let query = head.uri.query().map_or(String::new(), |query| format!("?{query}"));
    [forwarding.path_for_app(head.uri.path()), &query]
        .concat()
        .parse()
        .map_err(|_| Fault::bad_request("The address is not valid."))
}
