//! A request as a handler sees it, and the answers that depend on that request.

use std::time::Duration;

use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, header};
use serde_json::json;

use super::long_urls;
use super::return_to::ReturnTo;
use crate::authn::Principal;
use crate::config::{Config, SameSite};
use crate::pages::{self, NOTICE_COOKIE, Notice, Onward, Page, PageContext, with_cookies};
use crate::request::{Fault, Params, Reply, RequestInfo, with_query};
use crate::secret::Secret;
use crate::services::Services;
use crate::session::hands_over_to;
use crate::session::{ActiveSession, Cookies};

/// A value of the `switch` parameter: the same account, but with a fresh sign-in.
pub const AGAIN: &str = "again";
const NOTICE_LIFETIME: Duration = Duration::from_secs(60);

/// For a redirect's address and cookies together. By default nginx takes a head of 4 KiB.
pub const MAX_REDIRECT_BYTES: usize = 3700;
/// An address up to this long adds less to a head than the headers of a page would.
const SHORT_URL_BYTES: usize = 250;

pub struct EndpointRequest<'a> {
    pub services: &'a Services,
    pub head: &'a Parts,
    pub info: &'a RequestInfo,
    /// The query of a GET, or the form of a POST.
    pub params: Params,
    /// The body, for an endpoint that takes JSON.
    pub body: bytes::Bytes,
    /// What follows the name of an endpoint that takes any path below it.
    pub rest_of_path: &'a str,
    /// The caller, as far as the endpoint's entry in the table reads credentials.
    pub principal: Option<Principal>,
}

impl<'a> EndpointRequest<'a> {
    pub fn config(&self) -> &'a Config {
        &self.services.config
    }

    pub fn is_post(&self) -> bool {
        self.head.method == Method::POST
    }

    /// Empty if the parameter is absent.
    pub fn param(&self, name: &str) -> &str {
        self.params.get(name).unwrap_or_default()
    }

    pub fn secret_param(&self, name: &str) -> Secret {
        Secret::new(self.param(name))
    }

    pub fn has_param(&self, name: &str) -> bool {
        self.params.get(name).is_some()
    }

    pub fn session(&self) -> Option<&ActiveSession> {
        self.principal.as_ref()?.session()
    }

    /// The session, in a handler that the table opens only to someone who is signed in.
    pub fn signed_in(&self) -> Result<&ActiveSession, Fault> {
        self.session().ok_or_else(|| {
            Fault::internal("an endpoint needs a session, and the table does not say so")
        })
    }

    /// Whether the request is for a host that has a cookie of its own.
    pub fn is_on_other_host(&self) -> bool {
        hands_over_to(self.config(), &self.info.host.name())
    }

    /// The cookies as this host sets them.
    pub fn cookies(&self) -> &'a Cookies {
        let sessions = &self.services.sessions;
        if self.is_on_other_host() { &sessions.host_only_cookies } else { &sessions.cookies }
    }

    /// `None` unless some route has a title.
    pub fn launcher_url(&self) -> Option<String> {
        self.config()
            .rules
            .routes
            .iter()
            .any(|route| route.app.is_some())
            .then(|| self.link("apps", &[]))
    }

    /// The `rd` parameter.
    pub fn return_to(&self) -> Result<ReturnTo, Fault> {
        Ok(long_urls::shorten(ReturnTo::from_params(&self.params, self.config())?, self.config()))
    }

    /// The URL of this request, to come back to.
    pub fn here(&self) -> ReturnTo {
        long_urls::shorten(ReturnTo::here(self.head, self.info, self.config()), self.config())
    }

    /// Keeps what `return_to` and `here` cut off, for `go_on_to`.
    pub async fn remember_long_urls(&self) {
        let (config, store) = (self.config(), &*self.services.storage.shared);
        let full = match ReturnTo::from_params(&self.params, config) {
            Ok(to) if self.has_param("rd") => to,
            _ if config.is_own_path(self.head.uri.path()) => return,
            _ => ReturnTo::here(self.head, self.info, config),
        };
        long_urls::remember(&full, store).await;
    }

    /// Sends someone who is signed in to where they were going, with these `Set-Cookie` lines.
    pub async fn go_on_to(&self, to: &ReturnTo, cookies: Vec<HeaderValue>) -> Reply {
        let url = self.in_full(to).await;
        let head_bytes = url.len() + cookies.iter().map(HeaderValue::len).sum::<usize>();
        // To a browser, a redirect would still come from the provider's site, so it would leave a new
        // strict cookie out. A page that moves on by itself starts a navigation of this site's own.
        let is_strict =
            !cookies.is_empty() && self.config().session.cookie.same_site == SameSite::Strict;
        let is_too_long = url.len() > SHORT_URL_BYTES && head_bytes > MAX_REDIRECT_BYTES;
        let reply = if is_strict || is_too_long {
            self.page(StatusCode::OK, &Onward { url: &url, is_signed_in: true })
        } else {
            self.redirect(&url)
        };
        with_cookies(reply, cookies)
    }

    pub async fn in_full(&self, to: &ReturnTo) -> String {
        long_urls::restore(to, &*self.services.storage.shared, self.config()).await
    }

    /// An endpoint on the host of `public_url`: a path if this request is on that host, else a URL.
    pub fn link(&self, endpoint: &str, params: &[(&str, &str)]) -> String {
        let config = self.config();
        if self.info.host.name() == config.public_url.host {
            with_query(&config.endpoint(endpoint), params)
        } else {
            with_query(&config.endpoint_url(endpoint), params)
        }
    }

    /// The full URL of the sign-in page. With `switch` it is shown to someone who is signed in, too.
    pub fn sign_in_url(&self, to: &ReturnTo, switch: bool) -> String {
        let params = [to.as_param(), ("switch", if switch { "1" } else { "" })];
        let origin = if self.is_on_other_host() {
            self.info.origin()
        } else {
            self.config().public_url.clone()
        };
        with_query(&format!("{origin}{}", self.config().endpoint("sign_in")), &params)
    }

    pub fn redirect(&self, location: &str) -> Reply {
        pages::redirect(&self.head.method, location)
    }

    /// A redirect, with a message that the next page shows once.
    pub fn redirect_with(&self, location: &str, notice: Notice) -> Reply {
        let line = self.services.sessions.cookies.set(NOTICE_COOKIE, notice.code, NOTICE_LIFETIME);
        with_cookies(self.redirect(location), [line])
    }

    pub fn back_to_sign_in(&self, notice: Notice, to: &ReturnTo) -> Reply {
        self.redirect_with(&self.link("sign_in", &[to.as_param()]), notice)
    }

    /// The redirect for someone who is signed in, but not recently enough.
    pub fn sign_in_again(&self, to: &ReturnTo) -> Reply {
        self.redirect_with(
            &self.link("sign_in", &[to.as_param(), ("switch", AGAIN)]),
            Notice::SIGN_IN_AGAIN,
        )
    }

    pub fn back_to_account(&self, notice: Notice) -> Reply {
        self.redirect_with(&self.config().endpoint("account"), notice)
    }

    pub fn page_context(&self) -> PageContext {
        PageContext::from_cookies(|suffix| {
            self.services.sessions.cookies.get(&self.head.headers, suffix)
        })
    }

    /// Showing a page uses up the message that was waiting.
    pub fn page(&self, status: StatusCode, page: &impl Page) -> Reply {
        let context = self.page_context();
        let delete_notice =
            context.notice.map(|_| self.services.sessions.cookies.delete(NOTICE_COOKIE));
        with_cookies(self.services.pages.render(status, page, context), delete_notice)
    }

    /// A form comes back in answer to a POST only when something was wrong with it, so that is a 400.
    pub fn form_page(&self, page: &impl Page) -> Reply {
        self.page(if self.is_post() { StatusCode::BAD_REQUEST } else { StatusCode::OK }, page)
    }

    /// The 401 for a program that has to sign in.
    pub fn unauthenticated(&self, to: &ReturnTo) -> Reply {
        let body = json!({ "error": "unauthenticated", "login_url": self.sign_in_url(to, false) });
        let mut reply = pages::json(StatusCode::UNAUTHORIZED, &body);
        reply.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        reply
    }
}
