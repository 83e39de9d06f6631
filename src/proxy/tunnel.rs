//! WebSockets. Once the app has agreed to the upgrade, bytes are passed on unchanged.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::{HeaderMap, HeaderValue, Response, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, ReadBuf};

use super::watched::{AccessWatch, ClientActivity};

/// Puts back the hop-by-hop headers of a handshake.
pub fn announce(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// The app's side, if its 101 is to the WebSocket protocol.
pub fn accepted<B>(response: &mut Response<B>) -> Option<OnUpgrade> {
    let protocol = response.headers().get(header::UPGRADE)?;
    protocol.as_bytes().eq_ignore_ascii_case(b"websocket").then(|| hyper::upgrade::on(response))
}

pub async fn run(client: OnUpgrade, app: OnUpgrade, watch: AccessWatch, activity: ClientActivity) {
    let Ok((client, app)) = tokio::try_join!(client, app) else { return };
    let (from_client, to_client) = tokio::io::split(TokioIo::new(client));
    let mut client = tokio::io::join(NotingReader { from_client, activity }, to_client);
    let mut app = TokioIo::new(app);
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
