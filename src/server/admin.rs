//! `admin.listen`: metrics and probes, on a port that the public need not reach.

use std::sync::Arc;

use http::{HeaderValue, Method, StatusCode, header};

use crate::endpoints::{liveness, readiness};
use crate::gateway::Gateway;
use crate::pages;
use crate::request::Reply;
use crate::telemetry::metrics;

pub const MAX_CONNECTIONS: usize = 64;

pub async fn answer(gateway: Arc<Gateway>, head: http::request::Parts) -> Reply {
    match (head.method, head.uri.path()) {
        (Method::GET | Method::HEAD | Method::OPTIONS, "/healthz")
        | (Method::OPTIONS, "/" | "*") => liveness(),
        (Method::GET | Method::HEAD | Method::OPTIONS, "/readyz") => {
            readiness(&gateway.services).await
        }
        (Method::GET | Method::HEAD, "/metrics") => {
            let mut reply = pages::text(StatusCode::OK, &metrics::render());
            reply.headers_mut().insert(
                header::CONTENT_TYPE,
                HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
            );
            reply
        }
        _ => pages::text(
            StatusCode::NOT_FOUND,
            "This port has GET /metrics, /healthz and /readyz.\n",
        ),
    }
}
