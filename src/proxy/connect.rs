//! Opens a connection to an app. Its name is resolved anew each time.

use std::io;
use std::sync::{Arc, OnceLock};

use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::sign::SingleCertAndKey;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::upload::RequestBody;
use crate::config::{Address, Upstream, UpstreamTls};
use crate::request::{Fault, Origin, causes, unbracketed};

/// The most that a connection buffers in each direction. More costs memory and saves no time.
pub const BUFFER_BYTES: usize = 256 * 1024;

const MAX_ANSWER_FIELDS: usize = 1000;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub struct Connector {
    pub upstream: Upstream,
    tls: OnceLock<TlsConnector>,
}

impl Connector {
    pub fn new(upstream: Upstream) -> Self {
        Self { upstream, tls: OnceLock::new() }
    }

    pub async fn http1(&self) -> Result<http1::SendRequest<RequestBody>, Fault> {
        let handshake = http1::Builder::new()
            .writev(false)
            .max_buf_size(BUFFER_BYTES)
            // Small servers compare header names letter for letter.
            .title_case_headers(true)
            // Browsers take these. A line that is no header stays an error: it may be a broken length.
            // The client never sees them, since the answer is written anew.
            .max_headers(MAX_ANSWER_FIELDS)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(self.open("http/1.1").await?);
        let (sender, connection) = handshake.await.map_err(|error| self.down(&error))?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }

    pub async fn http2(&self) -> Result<http2::SendRequest<RequestBody>, Fault> {
        // Each stream has room of its own, so that one slow client does not hold up the others.
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .initial_stream_window_size(512 * 1024)
            .initial_connection_window_size(64 * 1024 * 1024);
        let handshake = builder.max_header_list_size(64 * 1024).handshake(self.open("h2").await?);
        let (sender, connection) = handshake.await.map_err(|error| self.down(&error))?;
        tokio::spawn(connection);
        Ok(sender)
    }

    async fn open(&self, protocol: &str) -> Result<TokioIo<Box<dyn Stream>>, Fault> {
        let opening = async {
            Ok::<Box<dyn Stream>, io::Error>(match &self.upstream.address {
                Address::Http(origin) | Address::H2c(origin) => Box::new(tcp(origin).await?),
                Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
                Address::Https(origin, tls) => {
                    let connector = self
                        .tls
                        .get_or_init(|| tls_connector(tls))
                        .with_alpn(vec![protocol.into()]);
                    Box::new(connector.connect(tls.server_name.clone(), tcp(origin).await?).await?)
                }
            })
        };
        match tokio::time::timeout(self.upstream.connect_timeout, opening).await {
            Ok(opened) => opened.map(TokioIo::new).map_err(|error| self.down(&error)),
            Err(_) => Err(Fault::app_slow(format!(
                "connecting to {} took longer than `connect_timeout`",
                self.upstream.address
            ))),
        }
    }

    fn down(&self, error: &(dyn std::error::Error + 'static)) -> Fault {
        Fault::app_down(format!("cannot connect to {}: {}", self.upstream.address, causes(error)))
    }
}

async fn tcp(origin: &Origin) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((unbracketed(&origin.host), origin.port)).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn tls_connector(tls: &UpstreamTls) -> TlsConnector {
    let builder = crate::tls::client(&tls.ca);
    Arc::new(match &tls.client {
        Some(pair) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair.0.clone())))
        }
        None => builder.with_no_client_auth(),
    })
    .into()
}
