//! What a worker's connections need from the config in force.

use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::sign::SingleCertAndKey;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::config::KeyPair;
use crate::gateway::Gateway;

pub type Current = Arc<ArcSwap<Serving>>;

/// Each worker has its own, so that threads do not contend for one reference count.
pub struct Serving {
    pub gateway: Arc<Gateway>,
    pub tls: Option<TlsAcceptor>,
    /// Each HTTP/2 stream can hold a connection to an app, so they are limited as connections are.
    pub streams: Arc<Semaphore>,
}

impl Serving {
    pub fn new(gateway: Arc<Gateway>, streams: Arc<Semaphore>) -> Self {
        Self { tls: gateway.config.tls.as_ref().map(acceptor), gateway, streams }
    }
}

fn acceptor(pair: &KeyPair) -> TlsAcceptor {
    let mut config = ServerConfig::builder_with_provider(crate::tls::provider())
        .with_safe_default_protocol_versions()
        .expect("the provider has ciphers for them")
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair.0.clone())));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Arc::new(config).into()
}
