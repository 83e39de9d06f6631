//! Carries an admitted request to the app, and its answer back.

mod app_cookie;
mod assertion;
mod body;
mod connect;
mod connection_auth;
mod fields;
mod for_app;
mod forwarded_identity;
mod framing;
mod http1;
mod http2;
mod identity_headers;
mod prefix;
mod scrub;
mod timeouts;
mod tunnel;
mod upload;
mod watched;

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri, header};
use hyper::body::Body as _;
use hyper::upgrade::OnUpgrade;

use crate::buffers::Budget;
use crate::config::{Address, Config, Forwarding, Route};
use crate::policy::Permit;
use crate::request::{ClientBody, Fault, RequestInfo, is_grpc};
use crate::session::Cookies;
pub use assertion::Assertions;
pub use body::{Body, StreamedBody};
use connect::{Connector, Socket};
use connection_auth::Sender;
use for_app::{AppHeaders, Source};
pub use forwarded_identity::ForwardedIdentity;
pub use framing::check_framing;
use framing::label_transfer_codings;
#[cfg(feature = "internals")]
pub use http1::{AnswerReader, Reuse, Step};
use http1::{Outgoing, RequestHead, Rest};
use prefix::add_prefix_to_locations;
pub use prefix::add_slash_to_bare_prefix;
pub use upload::BodyError;
use upload::RequestBody;
pub use watched::{AccessWatch, Stream, StreamEnd};
use watched::{ClientActivity, Watched, is_stream};

pub struct Proxy {
    apps: Vec<App>,
    headers: AppHeaders,
    budget: Arc<Budget>,
    /// Where Doorward's own endpoints live.
    own_prefix: String,
}

/// An upstream, and the connections to it.
struct App {
    connector: Connector,
    http1: http1::Pool,
    http2: http2::Pool,
}

/// The protocol that a client asks to switch to, and its side of the tunnel.
type Upgrade = Box<(HeaderValue, OnUpgrade)>;

impl Proxy {
    pub fn new(
        config: &Config,
        cookies: Arc<Cookies>,
        assertions: Arc<Assertions>,
        budget: Arc<Budget>,
    ) -> Self {
        let app = |upstream| App {
            connector: Connector::new(upstream),
            http1: Default::default(),
            http2: Default::default(),
        };
        Self {
            apps: config.upstreams.iter().cloned().map(app).collect(),
            headers: AppHeaders::new(config, cookies, assertions),
            budget,
            own_prefix: config.prefix.clone(),
        }
    }

    /// `watch` is called only for what may last: a slow answer, a tunnel, or a body that is not small.
    /// This takes the headers out of `head`.
    pub async fn forward(
        &self,
        permit: Permit<'_>,
        head: &mut Parts,
        body: ClientBody,
        info: &RequestInfo,
        identity: Option<ForwardedIdentity<'_>>,
        watch: impl Fn(Stream) -> AccessWatch,
    ) -> Result<Response<Body>, Fault> {
        let route = permit.route();
        let Forwarding { upstream, max_body, .. } = route.forwarding;
        let app = upstream.and_then(|index| self.apps.get(index)).ok_or_else(Fault::not_found)?;
        check_framing(&head.headers)?;
        if max_body.is_some_and(|limit| body.size_hint().lower() > limit) {
            return Err(Fault::body_too_large());
        }
        let upgrade: Option<Upgrade> =
            tunnel::requested(head, !body.is_end_stream(), &route.forwarding.upgrades)
                .and_then(|name| Some(Box::new((name, head.extensions.remove()?))));
        let body = RequestBody::new(body, max_body, &self.headers.scrubber, &watch);

        let uses_http2 = match app.connector.upstream.address {
            Address::Http(_) => false,
            Address::H2c(_) => upgrade.is_none(),
            Address::Https(..) | Address::Unix(_) => is_grpc(head),
        };
        let (mut response, is_read) = if uses_http2 {
            let source = Source { headers: &head.headers, route, info, identity };
            (Box::pin(self.over_http2(app, head, source, body, &watch)).await?, false)
        } else {
            let source = Source { headers: &head.headers, route, info, identity };
            let request = self.for_http1(head, &source, body, upgrade.as_ref())?;
            let exchange = http1::Exchange {
                connector: &app.connector,
                pool: &app.http1,
                budget: &self.budget,
                method: &head.method,
                sender: Sender {
                    info,
                    identity: identity.map(|identity| identity.caller.identity),
                },
            };
            // The request's map is used again for the answer.
            let (answer, rest) = exchange
                .run(request, std::mem::take(&mut head.headers), &watch)
                .await?
                .into_parts();
            match rest {
                Rest::Body { body, is_read } => (Response::from_parts(answer, body), is_read),
                Rest::Tunnel(socket, start) => {
                    return self.open_tunnel(
                        Response::from_parts(answer, ()),
                        upgrade,
                        (socket, start),
                        watch,
                    );
                }
            }
        };
        self.adapt_answer(&mut response, app, &route.forwarding, info)?;
        if is_read || !is_stream(response.body()) {
            return Ok(response);
        }
        // The answer to a POST ends by itself, and its client could not ask for the rest.
        let is_endless = head.method == Method::GET && is_event_stream(response.headers());
        let watch = || watch(Stream { is_endless, activity: None });
        Ok(response.map(|body| Body::Streamed(Box::pin(Watched::new(body, watch)))))
    }

    fn for_http1(
        &self,
        head: &Parts,
        source: &Source<'_>,
        body: RequestBody,
        upgrade: Option<&Upgrade>,
    ) -> Result<Outgoing, Fault> {
        let mut request =
            RequestHead::new(&head.method, &*target_for_app(&head.uri, &source.route.forwarding)?);
        self.headers.write(source, &mut request)?;
        if let Some(upgrade) = upgrade {
            tunnel::announce(&mut request, &upgrade.0);
        }
        Ok(Outgoing::new(request, body, &head.headers))
    }

    async fn over_http2(
        &self,
        app: &App,
        head: &Parts,
        source: Source<'_>,
        body: RequestBody,
        watch: &impl Fn(Stream) -> AccessWatch,
    ) -> Result<Response<Body>, Fault> {
        let exchange = http2::Exchange {
            connector: &app.connector,
            pool: &app.http2,
            budget: &self.budget,
            method: &head.method,
            target: &*target_for_app(&head.uri, &source.route.forwarding)?,
            is_grpc: is_grpc(head),
        };
        let mut response = exchange.run(|| self.headers.as_map(&source), body, watch).await?;
        *response.version_mut() = http::Version::HTTP_11;
        Ok(response)
    }

    fn adapt_answer(
        &self,
        response: &mut Response<Body>,
        app: &App,
        forwarding: &Forwarding,
        info: &RequestInfo,
    ) -> Result<(), Fault> {
        let status = response.status();
        let headers = response.headers_mut();
        label_transfer_codings(status, headers)?;
        self.headers.scrubber.response(headers);
        // HTTP/2 clients refuse a length for a body that cannot follow.
        if status == StatusCode::NO_CONTENT {
            headers.remove(header::CONTENT_LENGTH);
        }
        if let Some(prefix) = &forwarding.strip_prefix
            && forwarding.rewrite_redirects
        {
            let names = prefix::App {
                upstream: &app.connector.upstream,
                send_host: forwarding.send_host.as_ref(),
            };
            add_prefix_to_locations(headers, &prefix.0, &self.own_prefix, names, info);
        }
        Ok(())
    }

    /// `response` is the app's 101, and `upgrade` what the client asked for.
    fn open_tunnel(
        &self,
        mut response: Response<()>,
        upgrade: Option<Upgrade>,
        (app_side, start): (Box<dyn Socket>, Bytes),
        watch: impl Fn(Stream) -> AccessWatch,
    ) -> Result<Response<Body>, Fault> {
        let (name, client_side) = *upgrade
            .filter(|upgrade| tunnel::is_accepted(response.headers(), &upgrade.0))
            .ok_or_else(|| {
                Fault::app_down("the app switched to a protocol that it was not asked for")
            })?;
        self.headers.scrubber.response(response.headers_mut());
        tunnel::announce(response.headers_mut(), &name);
        let activity = ClientActivity::default();
        let watch = watch(Stream { is_endless: true, activity: Some(activity.clone()) });
        let task = tokio::spawn(tunnel::run(client_side, app_side, start, watch, activity));
        // For the server, which closes the client's connection by ending this task.
        response.extensions_mut().insert(task.abort_handle());
        Ok(response.map(|()| Body::Whole(Bytes::new())))
    }

    /// What the app would get in place of a client's `headers`, for forward-auth and `explain`.
    pub fn headers_for_app(
        &self,
        headers: &HeaderMap,
        route: &Route,
        info: &RequestInfo,
        identity: Option<ForwardedIdentity<'_>>,
    ) -> Result<HeaderMap, Fault> {
        self.headers.as_map(&Source { headers, route, info, identity })
    }

    /// Whether a header must never reach the app from a client, whoever passes it on.
    pub fn is_reserved(&self, name: &HeaderName) -> bool {
        self.headers.scrubber.is_forbidden(name.as_str(), true)
    }

    /// Closes the connections to apps that have been idle for long, or that their app has closed.
    pub fn sweep(&self) {
        for App { connector, http1, http2 } in &self.apps {
            http1.sweep(connector.max_age);
            http2.sweep(connector);
        }
    }
}

/// Whether the app takes a connection.
pub async fn probe(upstream: &crate::config::Upstream) -> Result<(), String> {
    let connector = Connector::new(upstream.clone());
    connector
        .open("http/1.1")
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

fn target_for_app<'u>(
    uri: &'u Uri,
    forwarding: &Forwarding,
) -> Result<Cow<'u, PathAndQuery>, Fault> {
    match uri.path_and_query() {
        Some(target) if uri.authority().is_none() && forwarding.strip_prefix.is_none() => {
            Ok(Cow::Borrowed(target))
        }
        _ => {
            let query = uri.query().map_or(String::new(), |query| format!("?{query}"));
            let target = [forwarding.path_for_app(uri.path()), &query].concat();
            target
                .try_into()
                .map(Cow::Owned)
                .map_err(|_| Fault::bad_request("The address is not valid."))
        }
    }
}
