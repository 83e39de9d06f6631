//! `admin.listen`: metrics and probes, on a port that the public need not reach.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use http::{HeaderValue, Method, StatusCode, header};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::listener::accept;
use crate::endpoints::{liveness, readiness};
use crate::gateway::Gateway;
use crate::pages;
use crate::request::Reply;
use crate::telemetry::metrics;

const MAX_CONNECTIONS: usize = 64;
/// For a connection, which takes one request.
const DEADLINE: Duration = Duration::from_secs(10);

pub async fn serve(listener: &TcpListener, current: &ArcSwap<Gateway>) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let ((stream, _), gateway) = (accept(listener).await, current.load_full());
        tokio::spawn(async move {
            let service = service_fn(|request| {
                answer(&gateway, request.into_parts().0)
                    .map(|reply| Ok::<_, Infallible>(reply.map(Full::new)))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            drop((tokio::time::timeout(DEADLINE, connection).await, slot));
        });
    }
}

async fn answer(gateway: &Gateway, head: http::request::Parts) -> Reply {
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
