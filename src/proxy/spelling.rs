//! Header names go to an HTTP/1 app in title case. These few are usually spelled otherwise, and
//! small servers compare them letter for letter.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Extensions, HeaderName, Request, Response};
use http_body_util::Empty;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{join, sink};
use tokio::sync::OnceCell;

pub const SOAP_ACTION: HeaderName = HeaderName::from_static("soapaction");

const SAMPLE: &[u8] = b"GET / HTTP/1.0\r\nSOAPAction:\r\nSec-WebSocket-Key:\r\n\
    Sec-WebSocket-Version:\r\nSec-WebSocket-Protocol:\r\nSec-WebSocket-Extensions:\r\n\r\n";

/// The extension that makes hyper write those names. Its type is private, and the only way to get
/// one is to have hyper parse a request.
pub async fn irregular_spellings() -> Extensions {
    static PARSED: OnceCell<Extensions> = OnceCell::const_new();
    PARSED.get_or_init(parse_sample).await.clone()
}

async fn parse_sample() -> Extensions {
    let parsed = Mutex::new(Extensions::new());
    let service = service_fn(|request: Request<_>| {
        *parsed.lock() = request.into_parts().0.extensions;
        std::future::ready(Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new())))
    });
    let mut builder = http1::Builder::new();
    builder.preserve_header_case(true).half_close(true).header_read_timeout(None);
    // If this failed, the names would be in title case like all others.
    let _ = builder.serve_connection(TokioIo::new(join(SAMPLE, sink())), service).await;
    parsed.into_inner()
}
