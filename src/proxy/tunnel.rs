//! WebSockets, and the other protocols in a route's `upgrades`. Once the app has agreed to the upgrade, bytes are passed on unchanged.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Version, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use super::connect::Socket;
use super::fields::Fields;
use super::watched::{AccessWatch, ClientActivity};
use crate::request::list_items;

const WEBSOCKET: HeaderValue = HeaderValue::from_static("websocket");

/// The first protocol that the request asks for and may have. Any other is left out, so that the
/// app gets an ordinary request.
pub fn requested(head: &Parts, has_body: bool, allowed: &[HeaderValue]) -> Option<HeaderValue> {
    if !head.headers.contains_key(header::UPGRADE) {
        return None;
    }
    let is = |item: &[u8], name: &HeaderValue| item.eq_ignore_ascii_case(name.as_bytes());
    let protocol = list_items(&head.headers, header::UPGRADE).find_map(|item| {
        if is(item, &WEBSOCKET) {
            // RFC 6455 §4.1.
            return (head.method == Method::GET && !has_body).then_some(WEBSOCKET);
        }
        allowed.iter().find(|name| is(item, name)).cloned()
    })?;
    let is_handshake = head.version == Version::HTTP_11
        && list_items(&head.headers, header::CONNECTION)
            .any(|item| item.eq_ignore_ascii_case(b"upgrade"));
    is_handshake.then_some(protocol)
}

/// Puts back the hop-by-hop headers of a handshake.
pub fn announce(fields: &mut impl Fields, protocol: &HeaderValue) {
    fields.set(&header::CONNECTION, Some(&HeaderValue::from_static("Upgrade")));
    fields.set(&header::UPGRADE, Some(protocol));
}

/// Whether the headers of the app's 101 name `protocol`.
pub fn is_accepted(headers: &HeaderMap, protocol: &HeaderValue) -> bool {
    headers
        .get(header::UPGRADE)
        .is_some_and(|given| given.as_bytes().eq_ignore_ascii_case(protocol.as_bytes()))
}

/// `start` is what the app has sent after its 101 already.
pub async fn run(
    client: OnUpgrade,
    app: Box<dyn Socket>,
    start: Bytes,
    watch: AccessWatch,
    activity: ClientActivity,
) {
    let Ok(client) = client.await else { return };
    let (from_client, to_client) = tokio::io::split(TokioIo::new(client));
    let mut client = tokio::io::join(NotingReader { from_client, activity }, to_client);
    let (from_app, to_app) = tokio::io::split(app);
    let mut app = tokio::io::join(io::Cursor::new(start).chain(from_app), to_app);
    tokio::select! {
        biased;
        _ = watch => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut app) => {}
    }
}

/// Notes when the client sends something.
struct NotingReader<R> {
    from_client: R,
    activity: ClientActivity,
}

impl<R: AsyncRead + Unpin> AsyncRead for NotingReader<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.from_client).poll_read(cx, buf))?;
        let read = &buf.filled()[before..];
        if !read.is_empty() && !is_pong(read) {
            self.activity.note();
        }
        Poll::Ready(Ok(()))
    }
}

/// Whether the bytes are one pong frame (RFC 6455 §5.5.3). A browser answers the app's pings by
/// itself, which must not keep the session of an abandoned tab alive.
fn is_pong(bytes: &[u8]) -> bool {
    const HEADER_AND_MASK: usize = 6;
    matches!(bytes, [0x8a, length, ..] if bytes.len() == HEADER_AND_MASK + usize::from(length & 0x7f))
}
