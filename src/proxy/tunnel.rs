//! WebSockets. Once the app has agreed to the upgrade, bytes are passed on unread.

use http::{HeaderMap, HeaderValue, Response, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::watched::AccessWatch;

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

pub async fn run(client: OnUpgrade, app: OnUpgrade, watch: Option<AccessWatch>) {
    let Ok((client, app)) = tokio::try_join!(client, app) else { return };
    let (mut client, mut app) = (TokioIo::new(client), TokioIo::new(app));
    tokio::select! {
        biased;
        Some(()) = futures_util::future::OptionFuture::from(watch) => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut app) => {}
    }
}
