//! Connections to one app. Each worker thread keeps its own, so that none waits for another.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version, header};
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::{http1, http2};
use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tokio::time::{Instant, timeout_at};

use super::connect::Connector;
use super::upload::{Progress, RequestBody};
use super::watched::{AccessWatch, session_ended};
use crate::config::{Address, Upstream};
use crate::request::{Fault, causes, unbracketed};

const MAX_IDLE_CONNECTIONS: usize = 1024;
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
/// Servers close idle connections after as little as two seconds, and may do so just as a request
/// goes out. One that cannot be sent twice takes only a connection that is safely younger.
const SAFE_IDLE_TIME: Duration = Duration::from_secs(1);
/// A connection to a name takes new requests for this long, so that traffic follows the name.
const MAX_AGE_BY_NAME: Duration = Duration::from_secs(10);
const WATCH_AFTER: Duration = Duration::from_secs(1);
/// RFC 9113 §6.5.2 asks every server to allow this many.
const STREAMS_PER_CONNECTION: usize = 100;

/// The version of HTTP that a request needs.
#[derive(Clone, Copy)]
pub enum HttpVersion {
    Any,
    Http1,
    Http2,
}

pub struct Pool {
    connector: Connector,
    max_age: Duration,
    local: ThreadLocal<Arc<Local>>,
}

/// The locks are there for the sweep, and are otherwise never contended.
#[derive(Default)]
struct Local {
    /// Each with the time since which it is idle, oldest first.
    idle: Mutex<VecDeque<(Connection, Instant)>>,
    /// Each stream holds a reference to its connection, which is how they are counted.
    multiplexed: Mutex<Vec<Arc<Connection<http2::SendRequest<RequestBody>>>>>,
    connecting: tokio::sync::Mutex<()>,
}

struct Connection<S = http1::SendRequest<RequestBody>> {
    sender: S,
    opened: Instant,
}

/// A connection in use. Dropping an HTTP/1 connection closes it.
pub struct Lease(Leased);

enum Leased {
    Whole(Connection, Arc<Local>),
    Stream(Arc<Connection<http2::SendRequest<RequestBody>>>),
}

impl Lease {
    pub fn release(self) {
        let Leased::Whole(connection, home) = self.0 else { return };
        let mut idle = home.idle.lock();
        if idle.len() >= MAX_IDLE_CONNECTIONS {
            idle.pop_front();
        }
        idle.push_back((connection, Instant::now()));
    }
}

impl Pool {
    pub fn new(upstream: Upstream) -> Self {
        let by_name = match &upstream.address {
            Address::Http(origin) | Address::H2c(origin) | Address::Https(origin, _) => {
                unbracketed(&origin.host).parse::<std::net::IpAddr>().is_err()
            }
            Address::Unix(_) => false,
        };
        let max_age = if by_name { MAX_AGE_BY_NAME } else { Duration::MAX };
        Self { connector: Connector::new(upstream), max_age, local: ThreadLocal::new() }
    }

    pub async fn send(
        &self,
        mut request: Request<RequestBody>,
        version: HttpVersion,
        watch: impl Fn() -> Option<AccessWatch>,
    ) -> Result<(Response<Incoming>, Lease), Fault> {
        let multiplex = match (&self.connector.upstream.address, version) {
            (_, HttpVersion::Http1) | (Address::Http(_), _) => false,
            (Address::H2c(_), _) | (_, HttpVersion::Http2) => true,
            (_, HttpVersion::Any) => false,
        };
        if multiplex {
            self.address_for_http2(&mut request)?
        } else {
            frame_for_http1(&mut request)
        }
        let progress = request.body().progress();
        let repeatable = request.method().is_idempotent() && request.body().is_end_stream();

        let mut reused =
            self.reuse(multiplex, if repeatable { MAX_IDLE_TIME } else { SAFE_IDLE_TIME });
        loop {
            let (may_retry, copy) = (
                reused.is_some(),
                (reused.is_some() && repeatable).then(|| bodiless_copy(&request)),
            );
            let mut lease = match reused.take() {
                Some(lease) => lease,
                None => Box::pin(self.connect(multiplex)).await?,
            };
            let answer = match &mut lease.0 {
                Leased::Whole(connection, _) => {
                    self.await_head(
                        connection.sender.try_send_request(request),
                        progress.as_deref(),
                        &watch,
                    )
                    .await
                }
                Leased::Stream(connection) => {
                    Box::pin(self.await_head(
                        connection.sender.clone().try_send_request(request),
                        progress.as_deref(),
                        &watch,
                    ))
                    .await
                }
            };
            let mut error = match answer? {
                Ok(response) => return Ok((response, lease)),
                Err(error) => error,
            };
            // hyper returns the request only if none of it was written, so any method may be sent again.
            let again = error
                .take_message()
                .or(copy.filter(|_| !error.error().is_parse()))
                .filter(|_| may_retry);
            request = again.ok_or_else(|| self.fault_for(error.error(), progress.as_deref()))?;
        }
    }

    pub fn sweep(&self) {
        for local in &self.local {
            local.idle.lock().retain(|(connection, since)| {
                !connection.sender.is_closed()
                    && since.elapsed() < MAX_IDLE_TIME
                    && connection.opened.elapsed() < self.max_age
            });
            local.multiplexed.lock().retain(|connection| {
                !connection.sender.is_closed() && connection.opened.elapsed() < self.max_age
            });
        }
    }

    fn reuse(&self, multiplex: bool, max_idle: Duration) -> Option<Lease> {
        let (local, now) = (self.local.get()?, Instant::now());
        if multiplex {
            let all = local.multiplexed.lock();
            let mut open = all.iter().filter(|connection| {
                connection.sender.is_ready() && now - connection.opened < self.max_age
            });
            return open
                .find(|connection| Arc::strong_count(connection) <= STREAMS_PER_CONNECTION)
                .map(|connection| Lease(Leased::Stream(connection.clone())));
        }
        let mut idle = local.idle.lock();
        // A connection that is not ready has closed, or is still busy with an upload that was answered early.
        let newest = idle.iter().rposition(|(connection, _)| {
            connection.sender.is_ready() && now - connection.opened < self.max_age
        });
        let newest = newest.filter(|&at| now - idle[at].1 < max_idle)?;
        idle.remove(newest).map(|(connection, _)| Lease(Leased::Whole(connection, local.clone())))
    }

    async fn connect(&self, multiplex: bool) -> Result<Lease, Fault> {
        let local = self.local.get_or_default().clone();
        if !multiplex {
            return Ok(Lease(Leased::Whole(
                Connection { sender: self.connector.http1().await?, opened: Instant::now() },
                local,
            )));
        }
        // Requests that come together share one new connection, but do not queue up behind failures.
        let turn =
            tokio::time::timeout(self.connector.upstream.connect_timeout, local.connecting.lock())
                .await;
        if let Some(lease) = self.reuse(true, MAX_IDLE_TIME) {
            return Ok(lease);
        }
        let connection =
            Arc::new(Connection { sender: self.connector.http2().await?, opened: Instant::now() });
        local.multiplexed.lock().push(connection.clone());
        drop(turn);
        Ok(Lease(Leased::Stream(connection)))
    }

    /// Waits for the answer's head. The caller's access is watched only after the first second, which
    /// saves that cost for nearly all requests.
    async fn await_head<T>(
        &self,
        answer: impl Future<Output = T>,
        upload: Option<&Mutex<Progress>>,
        watch: impl Fn() -> Option<AccessWatch>,
    ) -> Result<T, Fault> {
        let (mut answer, since) = (pin!(answer), Instant::now());
        if let Ok(answer) = timeout_at(
            since + WATCH_AFTER.min(self.connector.upstream.response_timeout),
            &mut answer,
        )
        .await
        {
            return Ok(answer);
        }
        Box::pin(async {
            tokio::select! {
                answer = self.wait_for(answer, since, upload) => answer,
                Some(()) = OptionFuture::from(watch()) => Err(session_ended()),
            }
        })
        .await
    }

    /// The response timeout starts anew whenever the upload moves, so it limits no upload's size.
    async fn wait_for<T>(
        &self,
        mut answer: impl Future<Output = T> + Unpin,
        mut since: Instant,
        upload: Option<&Mutex<Progress>>,
    ) -> Result<T, Fault> {
        let Upstream { address, response_timeout, .. } = &self.connector.upstream;
        loop {
            if let Ok(answer) = timeout_at(since + *response_timeout, &mut answer).await {
                return Ok(answer);
            }
            match upload.map(Mutex::lock) {
                Some(progress) if progress.last_moved > since => since = progress.last_moved,
                Some(progress) if progress.waiting_for_client => return Err(Fault::client_slow()),
                _ => {
                    return Err(Fault::app_slow(format!(
                        "{address} did not answer within `response_timeout`"
                    )));
                }
            }
        }
    }

    fn fault_for(&self, error: &hyper::Error, upload: Option<&Mutex<Progress>>) -> Fault {
        let of_client = upload.and_then(|progress| progress.lock().fault.take());
        of_client.unwrap_or_else(|| {
            Fault::app_down(format!(
                "no answer from {}: {}",
                self.connector.upstream.address,
                causes(error)
            ))
        })
    }

    /// HTTP/2 carries the host in the target.
    fn address_for_http2(&self, request: &mut Request<RequestBody>) -> Result<(), Fault> {
        let mut target = std::mem::take(request.uri_mut()).into_parts();
        target.scheme = Some(if matches!(self.connector.upstream.address, Address::Https(..)) {
            Scheme::HTTPS
        } else {
            Scheme::HTTP
        });
        target.authority = request
            .headers_mut()
            .remove(header::HOST)
            .and_then(|host| Authority::try_from(host.as_bytes()).ok());
        *request.uri_mut() =
            Uri::from_parts(target).map_err(|_| Fault::bad_request("The address is not valid."))?;
        *request.version_mut() = Version::HTTP_2;
        Ok(())
    }
}

/// Without an explicit `Transfer-Encoding`, hyper would drop a GET's body of unknown length.
fn frame_for_http1(request: &mut Request<RequestBody>) {
    *request.version_mut() = Version::HTTP_11;
    if request.body().size_hint().exact().is_none() {
        request
            .headers_mut()
            .insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

fn bodiless_copy(request: &Request<RequestBody>) -> Request<RequestBody> {
    let mut copy = Request::default();
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.version_mut() = request.version();
    *copy.headers_mut() = request.headers().clone();
    copy
}
