//! Sends one request to an app and waits for the head of its answer.

use std::pin::{Pin, pin};
use std::time::Duration;

use futures_util::future::{Either, select};
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version, header};
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep, timeout_at};

use super::connection_auth::{Sender, authenticates_connection, handshake_goes_on};
use super::pool::{Lease, MAX_IDLE_TIME, Pool};
use super::resend::RequestCopy;
use super::upload::{Progress, RequestBody};
use super::watched::{AccessWatch, Stream, is_stream, session_ended};
use crate::config::{Address, Upstream};
use crate::request::{Fault, causes};

/// Servers close idle connections after as little as two seconds, and may do so just as a request
/// goes out. A request that cannot be sent twice takes only a connection that is safely younger.
const SAFE_IDLE_TIME: Duration = Duration::from_secs(1);
/// The caller's access is watched only once an answer has taken this long, which saves that cost
/// for nearly all requests.
const WATCH_AFTER: Duration = Duration::from_secs(1);

/// A client may keep an upload waiting for this many response timeouts in all, and for one more
/// second for each so many bytes that it sends.
const UPLOAD_GRACE_IN_TIMEOUTS: u32 = 5;
const LEAST_BYTES_PER_SECOND: u64 = 500;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http,
    /// Needs HTTP/1.
    Upgrade,
    /// Needs HTTP/2.
    Grpc,
}

#[derive(Clone, Copy, PartialEq)]
enum Transport {
    Http1,
    /// With the length of a body that the app may leave unread.
    SharedHttp2(u64),
    /// An HTTP/2 connection for this request alone.
    SingleHttp2,
}

#[derive(Clone, Copy)]
struct Upload<'p> {
    progress: &'p Mutex<Progress>,
    /// Not so a gRPC stream to an HTTP/2 app, whose messages come when they come.
    has_least_speed: bool,
}

pub async fn send(
    pool: &Pool,
    mut request: Request<RequestBody>,
    protocol: Protocol,
    sender: Sender<'_>,
    watch: &impl Fn(Stream) -> AccessWatch,
) -> Result<(Response<Incoming>, Lease), Fault> {
    let (upstream, authenticates) = (pool.upstream(), authenticates_connection(request.headers()));
    let transport = transport_for(&request, protocol, &upstream.address, authenticates);
    match transport {
        Transport::Http1 => frame_for_http1(&mut request),
        _ => address_for_http2(&mut request, &upstream.address)?,
    }
    let progress = request.body().progress();
    let repeatable = request.method().is_idempotent() && request.body().is_end_stream();
    let max_idle = if repeatable { MAX_IDLE_TIME } else { SAFE_IDLE_TIME };

    let mut reused = match transport {
        Transport::Http1 if sender.may_be_anyone() && !authenticates => pool.reuse_http1(max_idle),
        Transport::Http1 => {
            pool.reuse_owned(sender, max_idle).or_else(|| pool.reuse_http1(max_idle))
        }
        Transport::SharedHttp2(length) => pool.reuse_http2(length),
        Transport::SingleHttp2 => None,
    };
    loop {
        let may_retry = reused.is_some();
        let copy = (may_retry && repeatable).then(|| RequestCopy::of(&request));
        let mut lease = match reused.take() {
            Some(lease) => lease,
            None => Box::pin(connect(pool, transport)).await?,
        };
        let has_least_speed = protocol != Protocol::Grpc || transport == Transport::Http1;
        let upload = progress.as_deref().map(|progress| Upload { progress, has_least_speed });
        let answer = match &mut lease {
            Lease::Http1(connection, _) => {
                if authenticates {
                    connection.owner = Some(sender.as_owner().into());
                }
                let answer = connection.sender.try_send_request(request);
                await_head(upstream, answer, connection.timer.as_mut(), upload, watch).await
            }
            Lease::Http2(connection) => {
                let _unread = match transport {
                    Transport::SharedHttp2(length) => Some(connection.count_as_unread(length)),
                    _ => None,
                };
                let answer = connection.sender.clone().try_send_request(request);
                let mut timer = Box::pin(sleep(Duration::ZERO));
                Box::pin(await_head(upstream, answer, timer.as_mut(), upload, watch)).await
            }
        };
        let mut error = match answer? {
            Ok(response) => {
                if authenticates
                    && !handshake_goes_on(&response)
                    && sender.may_be_anyone()
                    && let Lease::Http1(_, home) = &mut lease
                {
                    *home = None;
                }
                return Ok((response, lease));
            }
            Err(error) => error,
        };
        // hyper returns the request only if none of it was written, so any method may be sent again.
        let again = match (error.take_message(), copy) {
            (Some(unwritten), _) if may_retry => Some(unwritten),
            (None, Some(copy)) if !error.error().is_parse() => copy.into_request(),
            _ => None,
        };
        request = again.ok_or_else(|| fault_for(upstream, error.error(), upload))?;
    }
}

fn transport_for(
    request: &Request<RequestBody>,
    protocol: Protocol,
    address: &Address,
    authenticates: bool,
) -> Transport {
    match (address, protocol) {
        (_, Protocol::Upgrade) | (Address::Http(_), _) => Transport::Http1,
        (Address::Https(..) | Address::Unix(_), Protocol::Http) => Transport::Http1,
        _ if authenticates => Transport::SingleHttp2,
        // An upload that the app does not read can use up the flow-control window of the whole
        // connection, and hold up everyone else's. gRPC servers keep the streams' windows apart.
        (_, Protocol::Http) if is_stream(request.body()) => Transport::SingleHttp2,
        (_, Protocol::Http) => Transport::SharedHttp2(request.body().size_hint().lower()),
        (_, Protocol::Grpc) => Transport::SharedHttp2(0),
    }
}

async fn connect(pool: &Pool, transport: Transport) -> Result<Lease, Fault> {
    match transport {
        Transport::Http1 => pool.connect_http1().await,
        Transport::SharedHttp2(length) => pool.connect_shared_http2(length).await,
        Transport::SingleHttp2 => pool.connect_single_http2().await,
    }
}

async fn await_head<T>(
    upstream: &Upstream,
    answer: impl Future<Output = T>,
    mut timer: Pin<&mut Sleep>,
    upload: Option<Upload<'_>>,
    watch: &impl Fn(Stream) -> AccessWatch,
) -> Result<T, Fault> {
    let (mut answer, since) = (pin!(answer), Instant::now());
    timer.as_mut().reset(since + WATCH_AFTER.min(upstream.response_timeout));
    if let Either::Left((answer, _)) = select(&mut answer, timer).await {
        return Ok(answer);
    }
    Box::pin(async {
        tokio::select! {
            answer = await_slow_head(upstream, answer, since, upload) => answer,
            _ = watch(Stream::default()) => Err(session_ended()),
        }
    })
    .await
}

/// The response timeout starts anew whenever the upload moves, so it limits no upload's size.
async fn await_slow_head<T>(
    Upstream { address, response_timeout, .. }: &Upstream,
    mut answer: impl Future<Output = T> + Unpin,
    mut since: Instant,
    upload: Option<Upload<'_>>,
) -> Result<T, Fault> {
    loop {
        if let Ok(answer) = timeout_at(since + *response_timeout, &mut answer).await {
            return Ok(answer);
        }
        let is_too_slow = |progress: &Progress| {
            let earned = Duration::from_secs(progress.bytes / LEAST_BYTES_PER_SECOND);
            upload.is_some_and(|upload| upload.has_least_speed)
                && progress.waited > *response_timeout * UPLOAD_GRACE_IN_TIMEOUTS + earned
        };
        match upload.map(|upload| upload.progress.lock()) {
            Some(progress) if is_too_slow(&progress) => return Err(Fault::client_slow()),
            Some(progress) if progress.last_moved > since => since = progress.last_moved,
            Some(progress) if progress.waiting_since.is_some() => return Err(Fault::client_slow()),
            _ => {
                return Err(Fault::app_slow(format!(
                    "{address} did not answer within `response_timeout`"
                )));
            }
        }
    }
}

/// The client's fault if its upload broke off, and otherwise the app's.
fn fault_for(upstream: &Upstream, error: &hyper::Error, upload: Option<Upload<'_>>) -> Fault {
    let of_client = upload.and_then(|upload| upload.progress.lock().fault.take());
    of_client.unwrap_or_else(|| {
        Fault::app_down(format!("no answer from {}: {}", upstream.address, causes(error)))
    })
}

/// HTTP/2 carries the host in the target.
fn address_for_http2(request: &mut Request<RequestBody>, address: &Address) -> Result<(), Fault> {
    let mut target = std::mem::take(request.uri_mut()).into_parts();
    target.scheme =
        Some(if matches!(address, Address::Https(..)) { Scheme::HTTPS } else { Scheme::HTTP });
    target.authority = request
        .headers_mut()
        .remove(header::HOST)
        .and_then(|host| Authority::try_from(host.as_bytes()).ok());
    *request.uri_mut() =
        Uri::from_parts(target).map_err(|_| Fault::bad_request("The address is not valid."))?;
    *request.version_mut() = Version::HTTP_2;
    Ok(())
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
