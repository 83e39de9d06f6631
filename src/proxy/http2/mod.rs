//! HTTP/2 to an app, through hyper's client.

mod download;
mod pool;
mod replay;

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, Method, Request, Response, Uri, Version, header};
use hyper::body::Body as _;
use tokio::time::{Instant, sleep};

use super::body::Body;
use super::connect::Connector;
use super::connection_auth::authenticates_connection;
use super::timeouts::{Upload, await_head, fault_for};
use super::upload::RequestBody;
use super::watched::{AccessWatch, Stream, is_stream};
use crate::buffers::{Budget, Share};
use crate::config::Address;
use crate::request::Fault;
use download::{Download, LARGE_PIECES};
pub use pool::Pool;
use pool::{LARGE_WINDOW, Needs};
use replay::Replay;

/// The last has a connection of its own, as an app takes at least the first request of each.
const MAX_ATTEMPTS: usize = 4;

pub struct Exchange<'a> {
    pub connector: &'a Connector,
    pub pool: &'a Pool,
    pub budget: &'a Arc<Budget>,
    pub method: &'a Method,
    pub target: &'a PathAndQuery,
    pub is_grpc: bool,
}

impl Exchange<'_> {
    /// `fields` makes the headers, for each attempt.
    pub async fn run(
        self,
        fields: impl Fn() -> Result<HeaderMap, Fault>,
        body: RequestBody,
        watch: &impl Fn(Stream) -> AccessWatch,
    ) -> Result<Response<Body>, Fault> {
        let upstream = &self.connector.upstream;
        let progress = body.progress();
        let upload = progress
            .as_deref()
            .map(|progress| Upload { progress, has_minimum_speed: !self.is_grpc });
        let is_repeatable = self.method.is_idempotent() && upload.is_none();
        // Without room for a large window, the request goes on a connection with small ones.
        let room = self.budget.reserve(LARGE_WINDOW + LARGE_PIECES, Share::Half);
        // gRPC servers keep the streams' windows apart.
        let unread_bytes = if self.is_grpc { 0 } else { body.size_hint().lower() };
        let needs = Needs { unread_bytes, has_large_window: room.is_some() };
        // An upload that the app does not read can use up the flow-control window of the whole
        // connection, and hold up everyone else's.
        let is_large_upload = !self.is_grpc && is_stream(&body);
        let replay = Replay::new(body);
        let mut attempts = 0;
        loop {
            attempts += 1;
            let headers = fields()?;
            let is_alone = is_large_upload
                || attempts == MAX_ATTEMPTS
                || headers.iter().any(|(name, value)| authenticates_connection(name, value));
            let reused = if is_alone { None } else { self.pool.reuse(self.connector, needs) };
            let was_idle = reused.is_some();
            let connection = match reused {
                Some(connection) => connection,
                None if is_alone => pool::open(self.connector, needs).await?,
                None => self.pool.connect(self.connector, needs).await?,
            };
            let _unread = connection.count_as_unread(unread_bytes);
            let answer = connection
                .sender
                .clone()
                .try_send_request(self.request(headers, replay.attempt())?);
            let mut timer = Box::pin(sleep(Duration::ZERO));
            let mut error =
                match await_head(upstream, answer, Instant::now(), timer.as_mut(), upload, watch)
                    .await?
                {
                    Ok(response) => {
                        replay.stop_recording();
                        if let Some(progress) = &progress {
                            connection.finish_upload((progress.clone(), upstream.response_timeout));
                        }
                        let download = |body| Download::new(body, connection.clone(), room);
                        return Ok(response.map(|body| Body::Streamed(Box::pin(download(body)))));
                    }
                    Err(error) => error,
                };
            // hyper returns the request only if none of it was written.
            let is_unprocessed = error.take_message().is_some() || was_turned_away(error.error());
            if is_unprocessed {
                connection.retire();
            }
            let may_retry = is_unprocessed || is_repeatable && was_idle && attempts == 1;
            if !may_retry || attempts == MAX_ATTEMPTS || !replay.is_whole() {
                return Err(fault_for(upstream, error.error(), upload));
            }
        }
    }

    /// HTTP/2 carries the host in the target.
    fn request<B>(&self, mut headers: HeaderMap, body: B) -> Result<Request<B>, Fault> {
        let is_https = matches!(self.connector.upstream.address, Address::Https(..));
        let mut target = http::uri::Parts::default();
        target.scheme = Some(if is_https { Scheme::HTTPS } else { Scheme::HTTP });
        target.authority =
            headers.remove(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        target.path_and_query = Some(self.target.clone());
        let mut request = Request::new(body);
        *request.uri_mut() =
            Uri::from_parts(target).map_err(|_| Fault::bad_request("The address is not valid."))?;
        *request.method_mut() = self.method.clone();
        *request.version_mut() = Version::HTTP_2;
        *request.headers_mut() = headers;
        Ok(request)
    }
}

/// Whether the app has said that it did nothing with the request (RFC 9113 §8.7). A graceful GOAWAY
/// ends only the streams after the last one that it names.
fn was_turned_away(error: &hyper::Error) -> bool {
    let Some(error) = error.source().and_then(|source| source.downcast_ref::<h2::Error>()) else {
        return false;
    };
    let harmless =
        if error.is_go_away() { h2::Reason::NO_ERROR } else { h2::Reason::REFUSED_STREAM };
    error.is_remote() && error.reason() == Some(harmless)
}
