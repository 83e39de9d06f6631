//! The last step of every request: errors become answers, a cookie is set, a line is logged.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use super::context::{CookieUpdate, RequestContext};
use super::{Gateway, Served};
use crate::pages;
use crate::proxy::Body;
use crate::request::{Fault, Reply, X_REQUEST_ID};

impl Gateway {
    pub(super) fn finish(
        &self,
        outcome: Result<Served, Fault>,
        context: &mut RequestContext<'_>,
    ) -> Response<Body> {
        let answer = outcome.unwrap_or_else(|mut fault| {
            // The button's empty link loads the same page again.
            if matches!(fault.status.as_u16(), 502..=504) && context.method == http::Method::GET {
                fault.retry.get_or_insert_default();
            }
            context.log_fault(&fault);
            Served::Own(match context.is_oauth_client {
                true => pages::oauth_error(&fault),
                false => self.services.pages.fault(&fault, context.id_text(), context.page),
            })
        });
        let (status, mut response) = match answer {
            Served::App(response) => (response.status(), response),
            Served::Own(mut reply) => {
                reply.headers_mut().insert(X_REQUEST_ID, context.id.clone());
                if let (StatusCode::UNAUTHORIZED, Some(challenge)) =
                    (reply.status(), &context.challenge)
                {
                    challenge.add_to(reply.headers_mut());
                }
                // These endpoints read no cookie, so a page can do there only what any program can.
                if context.is_oauth_client {
                    reply
                        .headers_mut()
                        .insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
                }
                (reply.status(), if context.grpc { as_grpc(reply) } else { reply }.map(Body::Whole))
            }
        };
        if let Some(age) = self.config.tls.as_ref().and_then(|tls| tls.hsts) {
            let policy = || {
                HeaderValue::try_from(format!("max-age={}", age.as_secs())).expect("it is ASCII")
            };
            response.headers_mut().entry(header::STRICT_TRANSPORT_SECURITY).or_insert_with(policy);
        }
        if self.config.admin.is_some() {
            context.count(status);
        }
        if self.config.log.access {
            context.access(status).log();
        }
        context.end_span(status);
        response
    }

    /// Sets the session cookie anew, unless that takes more than `max_lines` lines.
    pub(super) async fn update_cookie(
        self: &Arc<Self>,
        update: &CookieUpdate,
        max_lines: usize,
        headers: &mut HeaderMap,
    ) {
        // A reload may have replaced the secret while the app was answering.
        let gateway = self.newest();
        let sessions = &gateway.services.sessions;
        // An answer that has just created or reissued a session already has the right cookie.
        if headers
            .get_all(header::SET_COOKIE)
            .iter()
            .any(|line| sessions.cookies.is_session(line.as_bytes()))
        {
            return;
        }
        let lines = sessions.cookie_update(&update.session, &update.request).await;
        if (1..=max_lines).contains(&lines.len()) {
            set_cookies(headers, lines);
        }
    }
}

/// A gRPC client reads the outcome from a "trailers-only" answer with status 200.
fn as_grpc(mut reply: Reply) -> Reply {
    let (code, message) = match std::mem::replace(reply.status_mut(), StatusCode::OK).as_u16() {
        400 | 414 => (3, "bad request"),
        401 => (16, "unauthenticated"),
        403 => (7, "forbidden"),
        404 | 405 => (12, "not found"),
        408 | 504 => (4, "timed out"),
        413 | 429 => (8, "over a limit"),
        502 | 503 => (14, "unavailable"),
        _ => (13, "internal error"),
    };
    let headers = reply.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert("grpc-status", code.into());
    headers.insert("grpc-message", HeaderValue::from_static(message));
    reply.map(|_| bytes::Bytes::new())
}

/// A shared cache that kept this answer would hand the cookie to the next visitor.
fn set_cookies(headers: &mut HeaderMap, lines: Vec<HeaderValue>) {
    let for_caches = headers.keys().filter(|name| {
        name.as_str().ends_with("-cache-control")
            || matches!(name.as_str(), "surrogate-control" | "x-accel-expires" | "edge-control")
    });
    for name in for_caches.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    for line in lines {
        headers.append(header::SET_COOKIE, line);
    }
}
