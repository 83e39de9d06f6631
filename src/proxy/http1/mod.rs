//! HTTP/1.1 to an app, from the request's own task.
//!
//! The worst that could happen here is that one user gets another's answer. So the request has
//! exactly one framing, which is ours, and a connection is reused only if nothing about it is in doubt.

mod answer_head;
mod download;
mod duplex;
mod outgoing;
mod pool;
mod reader;
mod request_head;

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::Instant;

use super::body::Body;
use super::connect::{Connector, Socket};
use super::connection_auth::{Sender, handshake_goes_on};
use super::timeouts::{Upload, await_head, fault_for};
use super::watched::{AccessWatch, Stream};
use crate::buffers::Budget;
use crate::request::Fault;
use answer_head::AnswerHead;
pub use answer_head::Reuse;
use download::{Download, poll_small_piece};
use duplex::Link;
pub use outgoing::Outgoing;
use outgoing::SendError;
pub use pool::Pool;
use pool::{Lease, MAX_IDLE_TIME};
pub use reader::AnswerReader;
#[cfg(feature = "internals")]
pub use reader::Step;
pub use request_head::{RequestHead, ready_headers};

/// Servers close idle connections after as little as two seconds, and may do so just as a request
/// goes out. A request that cannot be sent twice takes only a connection that is safely younger.
const SAFE_IDLE_TIME: Duration = Duration::from_secs(1);

/// What follows the head of an answer.
pub enum Rest {
    /// `is_read` says whether the app has sent all of it already.
    Body { body: Body, is_read: bool },
    /// After a 101: the connection, and what has been read from it already.
    Tunnel(Box<dyn Socket>, Bytes),
}

pub struct Exchange<'a> {
    pub connector: &'a Connector,
    pub pool: &'a Pool,
    pub budget: &'a Arc<Budget>,
    pub method: &'a Method,
    pub sender: Sender<'a>,
}

enum Failure {
    /// The upload has noted why.
    Client,
    Connection(io::Error),
    Malformed(io::Error),
}

impl Exchange<'_> {
    /// `fields` is an empty map for the answer's headers.
    pub async fn run(
        self,
        mut request: Outgoing,
        mut fields: HeaderMap,
        watch: &impl Fn(Stream) -> AccessWatch,
    ) -> Result<Response<Rest>, Fault> {
        let upstream = &self.connector.upstream;
        let progress = request.progress();
        let upload =
            progress.as_deref().map(|progress| Upload { progress, has_minimum_speed: true });
        let is_repeatable = self.method.is_idempotent() && upload.is_none();
        let mut now = Instant::now();
        let mut reused =
            self.reuse(&request, now, if is_repeatable { MAX_IDLE_TIME } else { SAFE_IDLE_TIME });
        loop {
            let may_retry = reused.is_some();
            let mut lease = match reused.take() {
                Some(lease) => lease,
                None => {
                    let lease = Box::pin(self.pool.connect(self.connector)).await?;
                    now = Instant::now();
                    lease
                }
            };
            let connection = &mut lease.connection;
            if request.authenticates {
                connection.owner = Some(self.sender.as_owner().into());
            }
            let mut reader = AnswerReader::new(self.method == Method::HEAD);
            let socket = &mut *connection.socket;
            let head = poll_fn(|cx| poll_head(socket, &mut request, &mut reader, &mut fields, cx));
            match await_head(upstream, head, now, connection.timer.as_mut(), upload, watch).await? {
                Ok(head) if head.status == StatusCode::SWITCHING_PROTOCOLS => {
                    let finishing = poll_fn(|cx| request.poll_send(socket, cx));
                    let timer = connection.timer.as_mut();
                    let sent = Box::pin(await_head(upstream, finishing, now, timer, upload, watch));
                    sent.await?
                        .map_err(|_| Fault::app_down("the request broke off after a 101"))?;
                    let rest = Rest::Tunnel(lease.connection.socket, reader.into_unread());
                    return Ok(head.into_response(fields).map(|()| rest));
                }
                Ok(head) => return Ok(self.answer(head, fields, reader, request, lease)),
                // Any request may be sent again if none of it was written.
                Err(Failure::Connection(_))
                    if may_retry && (is_repeatable || !request.has_begun()) =>
                {
                    request.rewind();
                }
                Err(Failure::Connection(error) | Failure::Malformed(error)) => {
                    return Err(fault_for(upstream, &error, upload));
                }
                Err(Failure::Client) => {
                    return Err(fault_for(
                        upstream,
                        &io::Error::other("the upload broke off"),
                        upload,
                    ));
                }
            }
        }
    }

    fn reuse(&self, request: &Outgoing, now: Instant, max_idle: Duration) -> Option<Lease> {
        let may_own = request.authenticates || !self.sender.may_be_anyone();
        self.pool.reuse(may_own.then_some(self.sender), now, max_idle, self.connector.max_age)
    }

    fn answer(
        &self,
        head: AnswerHead,
        fields: HeaderMap,
        mut reader: AnswerReader,
        request: Outgoing,
        mut lease: Lease,
    ) -> Response<Rest> {
        let reuse = head.reuse;
        let response = head.into_response(fields);
        let is_reusable = match (reuse, &lease.connection.owner) {
            (Reuse::Never, _) => false,
            // No other client gets this connection, and its own may have to keep it.
            (_, Some(_)) if !self.sender.may_be_anyone() => true,
            (Reuse::Doubtful, Some(_)) if self.method != Method::HEAD => false,
            (_, Some(_)) => handshake_goes_on(&response),
            (Reuse::Doubtful, None) => false,
            (Reuse::Safe, None) => {
                !request.has_body() || self.may_reuse_after_body(&request, response.status())
            }
        };
        if !is_reusable || request.has_failed() {
            lease.close_afterwards();
        } else if request.has_body() {
            lease.connection.uploader = Some(self.sender.as_uploader().into());
        }
        let timeout = self.connector.upstream.response_timeout;
        // An app that refuses a request and closes wants no more of it (RFC 9112 §9.5).
        let may_read_on = reuse != Reuse::Never || response.status().as_u16() < 400;
        let link = Link::new(lease, request, may_read_on, timeout);
        let rest = match reader.whole_body() {
            Some(body) => {
                link.finish(&reader);
                Rest::Body { body: Body::Whole(body), is_read: true }
            }
            None => Rest::Body {
                is_read: reader.has_whole_body(),
                body: Body::Streamed(Box::pin(Download::new(reader, link, self.budget.clone()))),
            },
        };
        response.map(|()| rest)
    }

    /// An app that has not read a body takes it for the start of the next request. Nothing proves that
    /// it has, so at best the connection is kept for the same sender.
    fn may_reuse_after_body(&self, request: &Outgoing, status: StatusCode) -> bool {
        let is_expected = !self.method.is_safe() && self.method != Method::DELETE;
        request.is_sent() && is_expected && status.is_success() && !self.sender.may_be_anyone()
    }
}

/// Sends and reads at the same time, since an app may answer before it has read the request.
fn poll_head(
    socket: &mut dyn Socket,
    request: &mut Outgoing,
    reader: &mut AnswerReader,
    fields: &mut HeaderMap,
    cx: &mut Context<'_>,
) -> Poll<Result<AnswerHead, Failure>> {
    match request.poll_send(socket, cx) {
        Poll::Ready(Err(SendError::Client)) => return Poll::Ready(Err(Failure::Client)),
        Poll::Ready(Err(SendError::Connection(error))) if !request.has_begun() => {
            return Poll::Ready(Err(Failure::Connection(error)));
        }
        // Whatever comes before the request is no answer to it.
        Poll::Pending if !request.has_begun() => return Poll::Pending,
        // An app that refuses an upload may answer and hang up, so its answer is read after an error too.
        _ => {}
    }
    loop {
        let piece = ready!(poll_small_piece(socket, cx)).map_err(Failure::Connection)?;
        if piece.is_empty() {
            let closed =
                io::Error::other("the connection was closed before the answer's head was complete");
            return Poll::Ready(Err(Failure::Connection(closed)));
        }
        reader.feed(piece);
        if let Some(head) = reader.head(fields).map_err(Failure::Malformed)? {
            return Poll::Ready(Ok(head));
        }
    }
}
