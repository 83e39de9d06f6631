//! A request that cannot be served: a plain sentence for the client, the cause for the log.

use std::borrow::Cow;
use std::fmt::Display;

use http::{HeaderName, HeaderValue, StatusCode, header};

use crate::humanize::counted;

#[derive(Clone, Debug)]
pub struct Fault {
    pub status: StatusCode,
    /// The `error` of a JSON answer.
    pub code: &'static str,
    pub title: &'static str,
    pub sentence: Cow<'static, str>,
    /// For the log alone.
    pub cause: Option<Box<str>>,
    /// Where a "Try again" button leads.
    pub retry: Option<Box<str>>,
    /// Where a "Sign in again" button leads.
    pub sign_in: Option<Box<str>>,
    /// The header that its status calls for.
    pub header: Option<Box<(HeaderName, HeaderValue)>>,
}

type Sentence = Cow<'static, str>;

impl Fault {
    pub fn new(
        status: StatusCode,
        code: &'static str,
        title: &'static str,
        sentence: impl Into<Sentence>,
    ) -> Self {
        Self {
            status,
            code,
            title,
            sentence: sentence.into(),
            cause: None,
            retry: None,
            sign_in: None,
            header: None,
        }
    }

    pub fn because(self, cause: impl Display) -> Self {
        Self { cause: Some(cause.to_string().into()), ..self }
    }

    pub fn retry_at(self, url: String) -> Self {
        Self { retry: Some(url.into()), ..self }
    }

    pub fn offer_sign_in(self, url: String) -> Self {
        Self { sign_in: Some(url.into()), ..self }
    }

    fn with_header(self, name: HeaderName, value: HeaderValue) -> Self {
        Self { header: Some((name, value).into()), ..self }
    }

    pub fn bad_request(sentence: impl Into<Sentence>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", "This request can’t be read", sentence)
    }

    pub fn not_found() -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "not_found",
            "Page not found",
            "There is nothing at this address.",
        )
    }

    pub fn method_not_allowed(allowed: &'static str) -> Self {
        let sentence = "This address does not take that kind of request.";
        Self::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            "Method not allowed",
            sentence,
        )
        .with_header(header::ALLOW, HeaderValue::from_static(allowed))
    }

    pub fn target_too_long() -> Self {
        Self::new(
            StatusCode::URI_TOO_LONG,
            "uri_too_long",
            "Address too long",
            "The address is over 16 KiB long.",
        )
    }

    pub fn client_slow() -> Self {
        let sentence = "The rest of the request did not arrive in time.";
        Self::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", "Request timed out", sentence)
    }

    pub fn body_too_large() -> Self {
        let sentence = "The request’s body is larger than this address accepts.";
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", "Too much data", sentence)
    }

    pub fn broken_body() -> Self {
        Self::bad_request("The request’s body broke off.")
    }

    pub fn bad_credential() -> Self {
        Self::bad_token("The key or token that was sent is not valid.")
    }

    /// RFC 6750 §3.1.
    pub fn out_of_scope(sentence: &'static str) -> Self {
        Self { code: "insufficient_scope", ..Self::forbidden(sentence) }.with_header(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static("Bearer error=\"insufficient_scope\""),
        )
    }

    /// An error of the authorization server, with its name from RFC 6749 §5.2 or a later RFC.
    pub fn oauth(code: &'static str, sentence: impl Into<Sentence>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, "This app can’t be connected", sentence)
    }

    pub fn bad_token(sentence: impl Into<Sentence>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthenticated", "Not signed in", sentence)
            .with_header(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static("Bearer error=\"invalid_token\""),
            )
    }

    pub fn forbidden(sentence: impl Into<Sentence>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", "You don’t have access", sentence)
    }

    pub fn cross_origin() -> Self {
        let sentence = "Another website sent this request in your name, so it was not carried out.";
        Self::new(StatusCode::FORBIDDEN, "cross_origin", "Request blocked", sentence).because(
            "a write from another origin; to allow it, see `trusted_origins` and `cross_origin`",
        )
    }

    pub fn login_failed(sentence: impl Into<Sentence>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "login_failed", "Sign-in didn’t finish", sentence)
    }

    pub fn too_many(wait: std::time::Duration) -> Self {
        let sentence = format!(
            "Please wait {} and try again.",
            counted(wait.as_secs().div_ceil(60).max(1) as usize, "minute")
        );
        Self::new(StatusCode::TOO_MANY_REQUESTS, "too_many_attempts", "Too many attempts", sentence)
            .with_header(header::RETRY_AFTER, (wait.as_secs() + 1).into())
    }

    /// For a route's `rate_limit`.
    pub fn rate_limited(wait: std::time::Duration) -> Self {
        let seconds = wait.as_millis().div_ceil(1000).max(1) as u64;
        let sentence =
            format!("Please wait {} and try again.", counted(seconds as usize, "second"));
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", "Too many requests", sentence)
            .with_header(header::RETRY_AFTER, seconds.into())
    }

    /// A provider or store that Doorward depends on does not answer.
    pub fn unavailable(cause: impl Display) -> Self {
        let sentence =
            "The sign-in service can’t be reached at the moment. Please try again shortly.";
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "unavailable",
            "Temporarily unavailable",
            sentence,
        )
        .with_header(header::RETRY_AFTER, 5.into())
        .because(cause)
    }

    pub fn app_down(cause: impl Display) -> Self {
        let sentence = "The application can’t be reached at the moment. Please try again shortly.";
        Self::new(StatusCode::BAD_GATEWAY, "bad_gateway", "The app isn’t answering", sentence)
            .because(cause)
    }

    pub fn app_slow(cause: impl Display) -> Self {
        let sentence = "The application took too long to answer. Please try again shortly.";
        Self::new(StatusCode::GATEWAY_TIMEOUT, "gateway_timeout", "The app is slow", sentence)
            .because(cause)
    }

    pub fn session_too_large(user: &str) -> Self {
        let sentence = "Your account has more details than fit in this site’s cookies. Its administrator can fix \
            that by keeping fewer claims (session.claims) or by keeping sessions on the server (session.store).";
        let title = "Your session is too large";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "session_too_large", title, sentence)
            .because(format!("the session of {user} does not fit in cookies"))
    }

    pub fn internal(cause: impl Display) -> Self {
        let sentence = "Something went wrong on our side.";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", "Something went wrong", sentence)
            .because(cause)
    }
}

/// An error and all that lies behind it, in one line.
pub fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let mut texts: Vec<_> = chain.map(ToString::to_string).collect();
    texts.dedup();
    texts.join(": ")
}
