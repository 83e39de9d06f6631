//! What a worker's connections need from the config in force.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::certificates::{Certificates, acceptor};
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
    pub fn new(
        gateway: Arc<Gateway>,
        certificates: &Arc<Certificates>,
        streams: Arc<Semaphore>,
    ) -> Self {
        Self { tls: acceptor(&gateway.config, certificates), gateway, streams }
    }
}
