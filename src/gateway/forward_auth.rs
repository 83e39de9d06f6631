//! Answers a front proxy that asks whether to pass a request on. The request is rebuilt from the
//! check, and then goes through the same stages as one that Doorward forwards itself.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode, header};

use super::Gateway;
use super::admit::{AdmissionOutcome, forwarded_identity};
use super::context::RequestContext;
use crate::config::Front;
use crate::pages;
use crate::request::{
    Fault, Peer, Reply, RequestInfo, Scheme, X_API_KEY, X_DOORWARD_TOKEN, X_FORWARDED_HOST,
    X_FORWARDED_PROTO, X_REQUEST_ID, single, target,
};

const X_ORIGINAL_URL: HeaderName = HeaderName::from_static("x-original-url");
const X_ORIGINAL_METHOD: HeaderName = HeaderName::from_static("x-original-method");
/// Anything but `0` says that the original request has a body.
const X_ORIGINAL_BODY: HeaderName = HeaderName::from_static("x-original-body");
const X_FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
const X_FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");

/// nginx takes only a status from a check. To get the page or redirect too, it asks again here.
const ANSWER: &str = "/answer";

impl Gateway {
    /// `rest` is what follows `<prefix>/auth` in the check's target.
    pub(super) async fn answer_check<'g>(
        &'g self,
        check: &Parts,
        check_has_body: bool,
        rest: &str,
        peer: &Peer,
        hop: &RequestInfo,
        context: &mut RequestContext<'g>,
    ) -> Result<Reply, Fault> {
        let front = self.config.forward_auth.ok_or_else(Fault::not_found)?;
        if !hop.proxied {
            return Err(Fault::forbidden("Only the front proxy may ask this.")
                .because(format!("{} is not in `trusted_proxies`", peer.address)));
        }
        // A front that shields this endpoint by its normalised path would let `auth/../x` through.
        let below = rest.split('?').next().unwrap_or_default();
        let asks_again = front == Front::Nginx && below == ANSWER;
        if front != Front::Envoy && !asks_again && !matches!(below, "" | "/") {
            return Err(Fault::not_found());
        }
        if front == Front::Nginx && !asks_again {
            // nginx reads only the status and one `Set-Cookie` line, and half of a split cookie
            // would be worse than none.
            context.page = None;
            context.max_cookie_lines = 1;
        }

        let (mut head, scheme) = original(front, check, rest, hop)?;
        // The log is about the original request.
        let info = context.parse(&head, peer, &self.config.trusted_proxies, scheme)?;
        context.method = head.method.clone();
        context.uri = head.uri.clone();
        if self.config.answers_itself(&info.host, head.uri.path()) {
            let own = match self.config.is_own_path(head.uri.path()) {
                true => format!("{}/", self.config.prefix),
                false => head.uri.path().into(),
            };
            return Err(misconfigured(format!(
                "the front must send {own} to Doorward itself, without a check"
            )));
        }
        self.refuse_what_would_get_through(&head, &info)?;

        let has_body = check_has_body || announces_body(&check.headers);
        let access = self.services.admission.read(&head, &info, has_body)?;
        let now = self.services.clock.now();
        match self.identify_and_admit(&access, &mut head, &info, now, context).await? {
            AdmissionOutcome::Refused(refusal) => Ok(with_full_location(
                self.refuse(refusal, &access, &head, &info, context).await?,
                &info,
            )),
            // The limit that refused the first check has had room since.
            AdmissionOutcome::Admitted(permit, _)
                if asks_again && permit.route().rate_limit.is_some() =>
            {
                Err(Fault::rate_limited(std::time::Duration::ZERO))
            }
            AdmissionOutcome::Admitted(..) if asks_again => {
                Err(Fault::unavailable("nginx asked for the refusal of a request that is allowed"))
            }
            AdmissionOutcome::Admitted(permit, principal) => {
                let identity =
                    principal.as_ref().map(|principal| forwarded_identity(principal, now));
                let for_app =
                    self.proxy.headers_for_app(&head.headers, permit.route(), &info, identity)?;
                Ok(self.allowed(&check.headers, &for_app))
            }
        }
    }

    /// Names every identity header, even an empty one, so that the front overwrites the client's
    /// copy. Likewise the headers that may have held Doorward's cookie, an API key or a token.
    fn allowed(&self, sent: &HeaderMap, for_app: &HeaderMap) -> Reply {
        let mut reply = pages::text(StatusCode::OK, "");
        let cleaned = [header::COOKIE, header::AUTHORIZATION, X_API_KEY, X_DOORWARD_TOKEN];
        let cleaned =
            cleaned.iter().filter(|name| sent.contains_key(*name) || for_app.contains_key(*name));
        for name in self.config.header_names.iter().chain(cleaned) {
            reply
                .headers_mut()
                .insert(name, for_app.get(name).cloned().unwrap_or(HeaderValue::from_static("")));
        }
        reply
    }

    /// A front overwrites the headers that it knows by name, and passes on all others.
    fn refuse_what_would_get_through(&self, head: &Parts, info: &RequestInfo) -> Result<(), Fault> {
        let overwritten =
            |name: &HeaderName| self.config.header_names.contains(name) || name == X_REQUEST_ID;
        let is_refused = |(name, value): &(&HeaderName, &HeaderValue)| {
            self.proxy.is_reserved(name)
                && !overwritten(name)
                && !is_harmless(name, value, head, info)
        };
        match head.headers.iter().find(is_refused) {
            Some((name, _)) => Err(Fault::forbidden(format!("A client may not send the {name} header.")).because(format!(
                "the front would pass {name} on to the app; have the front remove it, or list it in `pass_headers` if another gateway sets it"
            ))),
            None => Ok(()),
        }
    }
}

/// Whether a reserved header that infrastructure adds can tell the app nothing but what the rules saw.
fn is_harmless(name: &HeaderName, value: &HeaderValue, head: &Parts, info: &RequestInfo) -> bool {
    match name.as_str() {
        // Azure's gateways and IIS repeat the address, with or without its origin.
        "x-original-url" | "x-original-uri" | "x-rewrite-url" => {
            let origin = info.origin();
            let with_port = format!("{}://{}:{}", origin.scheme.as_str(), origin.host, origin.port);
            [String::new(), origin.to_string(), with_port].iter().any(|start| {
                value.as_bytes().strip_prefix(start.as_bytes()) == Some(target(head).as_bytes())
            })
        }
        "x-original-method" | "x-http-method-override" | "x-http-method" | "x-method-override" => {
            value == head.method.as_str()
        }
        // ingress-nginx puts the address here. It holds no identity, although its name has that family's start.
        "x-auth-request-redirect" => true,
        _ => false,
    }
}

/// Whether the original request has a body, which a front leaves out of its check.
fn announces_body(check: &HeaderMap) -> bool {
    let has_length =
        |name| check.get_all(name).iter().any(|length| length != "0" && !length.is_empty());
    has_length(header::CONTENT_LENGTH)
        || has_length(X_ORIGINAL_BODY)
        || check.contains_key(header::CONTENT_TYPE)
}

/// Traefik would resolve a relative one against the address of the check.
fn with_full_location(mut reply: Reply, info: &RequestInfo) -> Reply {
    let relative = reply
        .headers()
        .get(header::LOCATION)
        .and_then(|to| to.to_str().ok())
        .filter(|to| to.starts_with('/'));
    if let Some(full) = relative.and_then(|to| format!("{}{to}", info.origin()).try_into().ok()) {
        reply.headers_mut().insert(header::LOCATION, full);
    }
    reply
}

/// Reads the dialect of this front alone, since it passes on whatever a client sends in another.
fn original(
    front: Front,
    check: &Parts,
    rest: &str,
    hop: &RequestInfo,
) -> Result<(Parts, Scheme), Fault> {
    let mut headers = check.headers.clone();
    let mut take = |name: HeaderName| {
        headers.remove(&name);
        let value =
            single(&check.headers, &name)?.and_then(|value| str::from_utf8(value.as_bytes()).ok());
        value
            .filter(|value| !value.is_empty())
            .ok_or_else(|| misconfigured(format!("the check has no {name} header")))
    };
    // Caddy and Envoy send the original request's own query here.
    let query = match front {
        Front::Nginx | Front::Traefik => check.uri.query().unwrap_or_default(),
        Front::Caddy | Front::Envoy => "",
    };
    if url::form_urlencoded::parse(query.as_bytes()).any(|(name, _)| name.starts_with("allowed_")) {
        return Err(misconfigured(
            "oauth2-proxy's allowed_* parameters are not read; put those rules in `routes`".into(),
        ));
    }
    let (method, scheme, host, target) = match front {
        Front::Nginx => {
            let (scheme, url) = take(X_ORIGINAL_URL)?.split_once("://").unwrap_or_default();
            let (host, target) = url.split_at(url.find('/').unwrap_or(url.len()));
            (take(X_ORIGINAL_METHOD)?, scheme, host, target)
        }
        Front::Traefik | Front::Caddy => (
            take(X_FORWARDED_METHOD)?,
            take(X_FORWARDED_PROTO)?,
            take(X_FORWARDED_HOST)?,
            take(X_FORWARDED_URI)?,
        ),
        Front::Envoy => {
            let host = check
                .uri
                .authority()
                .map_or_else(|| take(header::HOST), |authority| Ok(authority.as_str()))?;
            (check.method.as_str(), hop.scheme.as_str(), host, rest)
        }
    };
    headers.remove(X_FORWARDED_HOST);
    headers.remove(X_FORWARDED_PROTO);

    let unreadable =
        || Fault::bad_request("The original request is missing from the check, or is not valid.");
    if !target.starts_with('/') || target.contains('#') {
        return Err(unreadable());
    }
    headers.insert(header::HOST, host.parse().map_err(|_| unreadable())?);
    let (mut head, ()) = Request::builder()
        .method(method)
        .uri(target)
        .body(())
        .map_err(|_| unreadable())?
        .into_parts();
    head.headers = headers;
    Ok((head, Scheme::parse(scheme.as_bytes()).ok_or_else(unreadable)?))
}

/// The cause is both shown and logged: the operator must act on it, and it reveals no secret.
fn misconfigured(cause: String) -> Fault {
    Fault::bad_request(format!("The front proxy is not set up for Doorward: {cause}."))
        .because(cause)
}
