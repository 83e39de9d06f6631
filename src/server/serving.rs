//! What a worker's connections need from the config in force.

use std::sync::Arc;

use arc_swap::ArcSwap;

use tokio_rustls::TlsAcceptor;

use super::stream_pool::StreamPool;
use crate::certificates::{Certificates, acceptor};
use crate::gateway::Gateway;

pub type Current = Arc<ArcSwap<Serving>>;

/// Each worker has its own, so that threads do not contend for one reference count.
pub struct Serving {
    pub gateway: Arc<Gateway>,
    pub tls: Option<TlsAcceptor>,
    pub streams: Arc<StreamPool>,
}

impl Serving {
    pub fn new(
        gateway: Arc<Gateway>,
        certificates: &Arc<Certificates>,
        streams: Arc<StreamPool>,
    ) -> Self {
        Self { tls: acceptor(&gateway.config, certificates), gateway, streams }
    }
}
