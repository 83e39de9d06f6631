//! A port beside `listen` that takes one small request on each connection.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use http::request::Parts;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::listener::accept;
use crate::gateway::Gateway;
use crate::request::Reply;

/// For a connection.
const DEADLINE: Duration = Duration::from_secs(10);

pub async fn serve<F: Future<Output = Reply> + Send + 'static>(
    listener: &TcpListener,
    max_connections: usize,
    current: &ArcSwap<Gateway>,
    answer: fn(Arc<Gateway>, Parts) -> F,
) {
    let slots = Arc::new(Semaphore::new(max_connections));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let ((stream, _), gateway) = (accept(listener).await, current.load_full());
        tokio::spawn(async move {
            let service = service_fn(|request| {
                answer(gateway.clone(), request.into_parts().0)
                    .map(|reply| Ok::<_, Infallible>(reply.map(Full::new)))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(32 * 1024)
                .serve_connection(TokioIo::new(stream), service);
            drop((tokio::time::timeout(DEADLINE, connection).await, slot));
        });
    }
}
