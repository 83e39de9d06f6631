//! Opens a connection to an app. Its name is resolved anew each time.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustls::sign::SingleCertAndKey;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::config::{Address, Upstream, UpstreamTls};
use crate::request::{Fault, Origin, causes, unbracketed};

/// So that traffic follows a name to another address.
const MAX_AGE_BY_NAME: Duration = Duration::from_secs(10);

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {
    fn descriptor(&self) -> BorrowedFd<'_>;
}

impl Socket for TcpStream {
    fn descriptor(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }
}

impl Socket for UnixStream {
    fn descriptor(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }
}

impl Socket for TlsStream<TcpStream> {
    fn descriptor(&self) -> BorrowedFd<'_> {
        self.get_ref().0.as_fd()
    }
}

pub struct Connector {
    pub upstream: Upstream,
    /// For how long a connection takes new requests.
    pub max_age: Duration,
    tls: OnceLock<TlsConnector>,
}

impl Connector {
    pub fn new(upstream: Upstream) -> Self {
        let is_by_name = match &upstream.address {
            Address::Http(origin) | Address::H2c(origin) | Address::Https(origin, _) => {
                unbracketed(&origin.host).parse::<std::net::IpAddr>().is_err()
            }
            Address::Unix(_) => false,
        };
        let max_age = if is_by_name { MAX_AGE_BY_NAME } else { Duration::MAX };
        Self { upstream, max_age, tls: OnceLock::new() }
    }

    /// `protocol` is the name for ALPN.
    pub async fn open(&self, protocol: &str) -> Result<Box<dyn Socket>, Fault> {
        let opening = async {
            Ok::<Box<dyn Socket>, io::Error>(match &self.upstream.address {
                Address::Http(origin) | Address::H2c(origin) => Box::new(tcp(origin).await?),
                Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
                Address::Https(origin, tls) => {
                    let connector = self
                        .tls
                        .get_or_init(|| tls_connector(tls))
                        .with_alpn(vec![protocol.into()]);
                    let limit = |tls: &mut rustls::ClientConnection| {
                        tls.set_buffer_limit(Some(crate::tls::SEND_BUFFER_BYTES))
                    };
                    Box::new(
                        connector
                            .connect_with(tls.server_name.clone(), tcp(origin).await?, limit)
                            .await?,
                    )
                }
            })
        };
        match tokio::time::timeout(self.upstream.connect_timeout, opening).await {
            Ok(opened) => opened.map_err(|error| self.down(&error)),
            Err(_) => Err(Fault::app_slow(format!(
                "connecting to {} took longer than `connect_timeout`",
                self.upstream.address
            ))),
        }
    }

    pub fn down(&self, error: &(dyn std::error::Error + 'static)) -> Fault {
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
