//! One client connection: TLS or not, HTTP/1 or HTTP/2.

use std::convert::Infallible;
use std::error::Error;
use std::future::poll_fn;
use std::io::Write;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::task::Poll;
use std::time::Duration;

use http::{HeaderMap, Request, Response, header};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::activity::{Activity, Tracked};
use super::connection_table::NoRoom;
use super::intake::{Intake, LARGE_READ};
use super::serving::Current;
use super::socket::Socket;
use super::unreadable::too_many_fields;
use crate::buffers::{UploadRoom, UploadWindow};
use crate::proxy::Body;
use crate::request::{ClientBody, Peer};

const MAX_HEADER_BYTES: usize = 64 * 1024;
/// hyper has the same limit on HTTP/1.
const MAX_FIELDS: usize = 100;
const MAX_STREAMS: u32 = 200;
/// For the TLS handshake.
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// How long a stop waits for a request that is just arriving.
const ARRIVAL_DEADLINE: Duration = Duration::from_secs(3);

type Closed = Result<(), Box<dyn Error + Send + Sync>>;

struct Client {
    peer: Peer,
    current: Current,
    activity: Arc<Activity>,
    streams: Option<Arc<AtomicUsize>>,
}

pub async fn serve(socket: Socket, peer: IpAddr, current: Current) {
    let client = Arc::new(Client {
        peer: Peer::new(peer),
        current,
        activity: socket.slot.activity.clone(),
        streams: socket.slot.streams.clone(),
    });
    if let Err(cause) = open(socket, &client).await {
        tracing::debug!(client = %client.peer.address, %cause, "a connection was closed");
    }
}

/// For a connection over the limit. It gets no task, so this must not wait.
pub fn reject(stream: TcpStream, no_room: NoRoom, tls: bool) {
    const REST: &str = "retry-after: 5\r\ncache-control: no-store\r\nconnection: close\r\ncontent-length: 22\r\n\r\nToo many connections.\n";
    let status = match no_room {
        NoRoom::ForClient => "429 Too Many Requests",
        NoRoom::AtAll => "503 Service Unavailable",
    };
    if let (false, Ok(mut stream)) = (tls, stream.into_std()) {
        let _ = stream.write(format!("HTTP/1.1 {status}\r\n{REST}").as_bytes());
    }
}

/// Each protocol's future is boxed, so that a connection takes only the memory of its own.
async fn open(mut socket: Socket, client: &Arc<Client>) -> Closed {
    let tls = client.current.load().tls.clone();
    if let Some(acceptor) = tls {
        return Box::pin(open_tls(socket, acceptor, client)).await;
    }
    // HTTP/2 by prior knowledge opens with the method PRI (RFC 9113 §3.4).
    let is_http2 = tokio::select! {
        biased;
        start = socket.read_ahead() => start?.starts_with(b"PRI "),
        () = client.until_no_request_is_awaited() => return Ok(()),
    };
    if is_http2 {
        Box::pin(http2(socket, client)).await
    } else {
        Box::pin(http1(socket, client)).await
    }
}

async fn open_tls(socket: Socket, acceptor: TlsAcceptor, client: &Arc<Client>) -> Closed {
    let socket = Box::pin(timeout(HANDSHAKE_DEADLINE, socket.secure(acceptor))).await??;
    match socket.stream.get_ref().1.alpn_protocol() {
        // The handshake was all that the authority wanted.
        Some(crate::certificates::CHALLENGE_PROTOCOL) => Ok(()),
        Some(b"h2") => Box::pin(http2(socket, client)).await,
        _ => Box::pin(http1(socket, client)).await,
    }
}

async fn http1(
    socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    client: &Client,
) -> Closed {
    let mut builder = http1::Builder::new();
    builder.header_read_timeout(None).max_header_size(MAX_HEADER_BYTES).max_buf_size(LARGE_READ);
    let connection = builder.serve_connection(
        TokioIo::new(socket),
        service_fn(|request: Request<_>| {
            client.answer(request.map(|body| ClientBody::Streamed(body, None)))
        }),
    );
    drive(pin!(connection.with_upgrades()), |connection| connection.graceful_shutdown(), client)
        .await
}

async fn http2(
    mut socket: Socket<impl AsyncRead + AsyncWrite + Unpin + Send + 'static>,
    client: &Arc<Client>,
) -> Closed {
    client.activity.note_http2();
    let window = UploadWindow::new(client.current.load().gateway.buffers());
    socket.intake = Intake::Http2;
    let mut builder = http2::Builder::new(StreamTasks(client.activity.clone()));
    builder.timer(TokioTimer::new()).keep_alive_interval(Duration::from_secs(60));
    builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEADER_BYTES as u32);
    // Every stream has room of its own, so that an upload that the app does not read holds up no other.
    builder
        .initial_stream_window_size(window.bytes())
        .initial_connection_window_size(window.bytes() * MAX_STREAMS);
    let service = service_fn(|request: Request<Incoming>| {
        let (client, slot) =
            (client.clone(), client.current.load().streams.take(client.streams.as_ref()));
        let request = client.with_room_for_upload(request, &window);
        // The stream is reset, which tells the client that the request never began.
        async move {
            let (slot, request) =
                slot.zip(request).ok_or_else(|| h2::Error::from(h2::Reason::REFUSED_STREAM))?;
            let Ok(answer) = match count_fields(request.headers()) {
                ..=MAX_FIELDS => client.answer(request).await,
                _ => Ok(client.refuse_fields(request)),
            };
            Ok::<_, h2::Error>(answer.map(|body| body.holding(slot)))
        }
    });
    drive(
        pin!(builder.serve_connection(TokioIo::new(socket), service)),
        |connection| connection.graceful_shutdown(),
        client,
    )
    .await
}

async fn drive<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<&mut C>,
    wind_down: impl FnOnce(Pin<&mut C>),
    client: &Client,
) -> Closed {
    let ended = poll_fn(|cx| {
        if let Poll::Ready(ended) = connection.as_mut().poll(cx) {
            return Poll::Ready(Some(ended));
        }
        client.activity.poll_wind_down(cx).map(|()| None)
    });
    if let Some(ended) = ended.await {
        return Ok(ended?);
    }
    if client.activity.awaits_request() {
        let arrival = poll_fn(|cx| match connection.as_mut().poll(cx) {
            Poll::Pending if !client.activity.awaits_request() => Poll::Ready(None),
            polled => polled.map(Some),
        });
        if let Ok(Some(ended)) = Box::pin(timeout(ARRIVAL_DEADLINE, arrival)).await {
            return Ok(ended?);
        }
    }
    wind_down(connection.as_mut());
    Ok(connection.await?)
}

/// A client may split `Cookie` into a field for each pair, so those count as one.
fn count_fields(headers: &HeaderMap) -> usize {
    headers.len() - headers.get_all(header::COOKIE).iter().skip(1).count()
}

/// Runs each HTTP/2 stream as a task that can be ended alone.
#[derive(Clone)]
struct StreamTasks(Arc<Activity>);

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for StreamTasks {
    fn execute(&self, stream: F) {
        self.0.note_stream(tokio::spawn(stream).abort_handle());
    }
}

impl Client {
    /// Resolves if the gateway is stopping, and a connection that has sent nothing has had its time.
    async fn until_no_request_is_awaited(&self) {
        poll_fn(|cx| self.activity.poll_wind_down(cx)).await;
        if self.activity.awaits_request() {
            Box::pin(tokio::time::sleep(ARRIVAL_DEADLINE)).await;
        }
    }

    /// `None` if `limits.buffer_memory` has no room for what the client may send ahead.
    fn with_room_for_upload(
        &self,
        request: Request<Incoming>,
        window: &UploadWindow,
    ) -> Option<Request<ClientBody>> {
        if request.body().is_end_stream() {
            return Some(request.map(|body| ClientBody::Streamed(body, None)));
        }
        let room = window.reserve(request.body().size_hint().exact());
        if !matches!(room, UploadRoom::Plenty(_)) {
            self.activity.wind_down();
        }
        let (UploadRoom::Plenty(room) | UploadRoom::Scarce(room)) = room else { return None };
        Some(request.map(|body| ClientBody::Streamed(body, Some(room.into()))))
    }

    fn refuse_fields(&self, mut request: Request<ClientBody>) -> Response<Tracked> {
        let in_flight = self.activity.begin(&mut request);
        too_many_fields().map(|text| in_flight.until_end_of(Body::Whole(text)))
    }

    async fn answer(
        &self,
        mut request: Request<ClientBody>,
    ) -> Result<Response<Tracked>, Infallible> {
        let (in_flight, serving) = (self.activity.begin(&mut request), self.current.load_full());
        let mut response = serving.gateway.handle(request, &self.peer).await;
        if response.status() == http::StatusCode::SWITCHING_PROTOCOLS
            && let Some(tunnel) = response.extensions_mut().remove()
        {
            self.activity.note_tunnel(tunnel);
        }
        Ok(response.map(|body| in_flight.until_end_of(body)))
    }
}
