//! What an entry in the table of endpoints can say, and the code that enforces it.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Method;
use http::request::Parts;

use super::own_origin::{check_initiator, is_on_sibling_host, redirect_to_public_url};
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use super::send_to_sign_in::require_sign_in;
use crate::admission::distrusts;
use crate::authn::Principal;
use crate::config::Config;
use crate::request::{
    ClientBody, Fault, Host, Initiator, Params, Reply, is_navigation, read_body, target,
};
use crate::services::Services;
use crate::session::Usage;

const MAX_FORM_BYTES: usize = 64 * 1024;
const FORM_DEADLINE: Duration = Duration::from_secs(10);

pub struct Endpoint {
    pub(super) path: Path,
    methods: Methods,
    body: BodyType,
    open_to: OpenTo,
    origins: Origins,
    hosts: Hosts,
    /// Whether errors are JSON even for a page navigation.
    pub is_json_only: bool,
    /// Whether other sites' pages may read its answers, and its errors have OAuth's form.
    pub is_for_oauth_clients: bool,
    /// Under any other config it is a 404.
    pub(super) exists_if: fn(&Config) -> bool,
    pub handler: Handler,
}

pub type HandlerFn = for<'r> fn(&'r EndpointRequest<'r>) -> BoxFuture<'r, Result<Reply, Fault>>;

#[derive(Clone, Copy)]
pub enum Handler {
    Own(HandlerFn),
    ForwardAuth,
}

pub enum Path {
    /// `<prefix>/<name>`.
    Exactly(&'static str),
    /// `<prefix>/<name>/<anything>`.
    Below(&'static str),
    /// This path at the root, and whatever follows it. `Config::is_oauth_metadata` says which of those are Doorward's.
    WellKnown(&'static str),
    /// The path of any provider's `redirect_url`.
    Callback,
    /// `<prefix>/auth`, to which Envoy appends the original path and query.
    ForwardAuth,
}

#[derive(Clone, Copy)]
pub enum Methods {
    /// GET always includes HEAD.
    Get,
    GetAndPost,
    Post,
    /// GET and OPTIONS, which is HAProxy's default. Such an endpoint needs no `Host`.
    Probe,
    Any,
}

#[derive(Clone, Copy)]
enum BodyType {
    /// The body is never read.
    None,
    /// A POST has a URL-encoded form, which takes the place of the query.
    Form,
    /// The handler gets the body as it is.
    Json,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OpenTo {
    /// Someone with a session cookie. An API key or a token does not count.
    SignedIn,
    /// Someone with a session cookie, an API key or a token.
    AnyCredential,
    /// Anyone. The handler gets the session if there is one that can be validated right now:
    /// whoever is stuck with a provider that is down must be able to sign in another way.
    MaybeSignedIn,
    /// Like `MaybeSignedIn`, but no provider is asked, so that signing out works while it is down.
    MaybeSignedInWithoutRefresh,
    /// Anyone, and no credential is read.
    Anyone,
}

/// Where an endpoint answers. Elsewhere it redirects to `public_url`.
#[derive(Clone, Copy, PartialEq)]
enum Hosts {
    /// Only there, and it takes no POST from another origin, not even a trusted one.
    PublicUrl,
    /// Also on the hosts below `cookie.domain`.
    WithCookie,
    /// Also on a host that has a cookie of its own.
    Every,
}

/// Which pages may make a browser send a POST.
#[derive(Clone, Copy, PartialEq)]
pub enum Origins {
    /// This origin, and `trusted_origins` unless the endpoint is kept to `public_url`.
    Own,
    Any,
}

impl Path {
    pub(super) fn matches<'h>(&self, config: &Config, head: &'h Parts) -> Option<&'h str> {
        let path = head.uri.path();
        match self {
            Self::Exactly(name) => (config.below_prefix(path)? == *name).then_some(""),
            Self::Below(name) => config.below_prefix(path)?.strip_prefix(name)?.strip_prefix('/'),
            Self::WellKnown(_) if config.is_own_path(path) => None,
            Self::WellKnown(start) => path.strip_prefix(start),
            Self::Callback => config.is_callback(path).then_some(""),
            Self::ForwardAuth => {
                let rest = target(head).strip_prefix(&config.prefix)?.strip_prefix("/auth")?;
                (rest.is_empty() || rest.starts_with(['/', '?'])).then_some(rest)
            }
        }
    }
}

impl Endpoint {
    pub(super) const fn new(path: Path, handler: Handler) -> Self {
        Self {
            path,
            handler,
            methods: Methods::Get,
            body: BodyType::None,
            open_to: OpenTo::SignedIn,
            origins: Origins::Own,
            hosts: Hosts::PublicUrl,
            is_json_only: false,
            is_for_oauth_clients: false,
            exists_if: |_| true,
        }
    }

    /// A GET shows a form, and a POST submits it.
    pub(super) const fn form(self) -> Self {
        Self { methods: Methods::GetAndPost, body: BodyType::Form, ..self }
    }

    pub(super) const fn json_body(self) -> Self {
        Self { methods: Methods::Post, body: BodyType::Json, ..self }
    }

    /// Open to anyone from anywhere, since no cookie is read.
    pub(super) const fn for_oauth_clients(self) -> Self {
        Self { is_for_oauth_clients: true, ..self }
            .open_to(OpenTo::Anyone)
            .origins(Origins::Any)
            .json_only()
            .on_every_host()
    }

    pub(super) const fn only_if(self, exists_if: fn(&Config) -> bool) -> Self {
        Self { exists_if, ..self }
    }

    pub(super) const fn methods(self, methods: Methods) -> Self {
        Self { methods, ..self }
    }

    pub(super) const fn open_to(self, open_to: OpenTo) -> Self {
        Self { open_to, ..self }
    }

    pub(super) const fn origins(self, origins: Origins) -> Self {
        Self { origins, ..self }
    }

    pub(super) const fn wherever_the_cookie_is(self) -> Self {
        Self { hosts: Hosts::WithCookie, ..self }
    }

    pub(super) const fn on_every_host(self) -> Self {
        Self { hosts: Hosts::Every, ..self }
    }

    pub(super) const fn json_only(self) -> Self {
        Self { is_json_only: true, ..self }
    }

    pub fn is_probe(&self) -> bool {
        matches!(self.methods, Methods::Probe)
    }

    /// Refuses a wrong method, and reads the query or the body.
    pub async fn read_input(
        &self,
        head: &Parts,
        body: ClientBody,
    ) -> Result<(Params, Bytes), Fault> {
        let (is_get, is_post) =
            (matches!(head.method, Method::GET | Method::HEAD), head.method == Method::POST);
        match self.methods {
            Methods::Get if !is_get => return Err(Fault::method_not_allowed("GET, HEAD")),
            Methods::GetAndPost if !is_get && !is_post => {
                return Err(Fault::method_not_allowed("GET, HEAD, POST"));
            }
            Methods::Probe if !is_get && head.method != Method::OPTIONS => {
                return Err(Fault::method_not_allowed("GET, HEAD, OPTIONS"));
            }
            Methods::Post if !is_post => return Err(Fault::method_not_allowed("POST")),
            _ => {}
        }
        let read = read_body(body, MAX_FORM_BYTES, FORM_DEADLINE, None);
        Ok(match self.body {
            BodyType::Form if is_post => (Params::parse(&read.await?)?, Bytes::new()),
            BodyType::Json => (Params::default(), read.await?),
            _ => (Params::parse(head.uri.query().unwrap_or_default().as_bytes())?, Bytes::new()),
        })
    }

    /// Reads the kinds of credential that this endpoint takes.
    pub async fn identify(
        &self,
        services: &Services,
        head: &Parts,
        host: &Host,
    ) -> Result<Option<Principal>, Fault> {
        let now = services.clock.now();
        let session = async |usage| {
            let found = services.sessions.authenticate(&head.headers, host, usage, now).await?;
            Ok::<_, Fault>(found.map(Principal::Session))
        };
        Ok(match self.open_to {
            OpenTo::Anyone => None,
            OpenTo::MaybeSignedIn => session(Usage::Request).await.unwrap_or(None),
            OpenTo::MaybeSignedInWithoutRefresh => session(Usage::Inspection).await.unwrap_or(None),
            OpenTo::SignedIn => session(Usage::Request).await?,
            OpenTo::AnyCredential => {
                services.authenticator.identify(&mut head.headers.clone(), host, now).await?
            }
        })
    }

    /// Runs the handler, unless the caller or the origin is refused.
    pub async fn call(
        &self,
        handler: HandlerFn,
        request: &EndpointRequest<'_>,
    ) -> Result<Reply, Fault> {
        let (config, headers) = (request.config(), &request.head.headers);
        let is_elsewhere = match self.hosts {
            Hosts::PublicUrl => is_on_sibling_host(request),
            Hosts::WithCookie => request.is_on_other_host(),
            Hosts::Every => false,
        };
        if is_elsewhere {
            return redirect_to_public_url(request, None);
        }
        request.remember_long_urls().await;
        match (self.open_to, &request.principal) {
            (OpenTo::SignedIn, None) if is_navigation(headers) => {
                return require_sign_in(request).await;
            }
            (OpenTo::SignedIn, None) => return Ok(request.unauthenticated(&request.here())),
            (OpenTo::AnyCredential, None) => {
                return Ok(request.unauthenticated(&ReturnTo::home(config)));
            }
            _ => {}
        }
        if self.origins == Origins::Own && request.is_post() {
            let initiator = Initiator::of(headers, request.info);
            if distrusts(config, &initiator, &request.info.host) {
                return Err(Fault::cross_origin());
            }
            if self.hosts == Hosts::PublicUrl {
                check_initiator(request)?;
            }
            if initiator == Initiator::OtherThanHost(config.public_url.clone()) {
                tracing::warn!(
                    request_id = request.info.id_text(),
                    host = %request.info.origin(),
                    "the request's Host differs from `public_url`, so rules and the app see the wrong one; have the front proxy pass Host on"
                );
            }
        }
        handler(request).await
    }
}
