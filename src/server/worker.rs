//! A thread with a runtime of its own. A connection and all its work stay on one worker.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

use super::connection;
use super::serving::{Current, Serving};
use super::socket::Socket;
use crate::certificates::Certificates;
use crate::config::Config;
use crate::gateway::Gateway;

/// All workers, and the gateway that they serve.
pub struct Workers {
    pub gateway: ArcSwap<Gateway>,
    pub all: Vec<Worker>,
    pub certificates: Arc<Certificates>,
}

impl Workers {
    pub fn start(gateway: Arc<Gateway>, count: usize) -> io::Result<Self> {
        let certificates = Arc::new(Certificates::new(&gateway.config)?);
        let all = (0..count)
            .map(|_| Worker::start(gateway.clone(), &certificates))
            .collect::<io::Result<_>>()?;
        Ok(Self { gateway: ArcSwap::new(gateway), all, certificates })
    }

    /// Requests under way finish as they began, and the next on every connection gets the new config.
    pub fn switch_to(&self, config: Config) {
        let gateway = self.gateway.load().reload(config);
        self.gateway.store(gateway.clone());
        self.certificates.switch_to(&gateway.config);
        self.all.iter().for_each(|worker| worker.switch_to(gateway.clone(), &self.certificates));
        gateway.warm_up();
    }
}

pub struct Worker {
    runtime: Handle,
    current: Current,
    /// Every socket holds a receiver, so the channel closes when the last one does.
    draining: watch::Sender<bool>,
    /// Dropping this ends the thread.
    _alive: oneshot::Sender<()>,
}

impl Worker {
    fn start(gateway: Arc<Gateway>, certificates: &Arc<Certificates>) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let streams = Arc::new(Semaphore::new(gateway.config.max_connections));
        let (alive, dropped) = oneshot::channel();
        let worker = Self {
            runtime: runtime.handle().clone(),
            current: ArcSwap::from_pointee(Serving::new(gateway, certificates, streams)).into(),
            draining: watch::Sender::new(false),
            _alive: alive,
        };
        std::thread::Builder::new()
            .name("worker".into())
            .spawn(move || runtime.block_on(dropped))?;
        Ok(worker)
    }

    pub fn take(&self, stream: TcpStream, peer: SocketAddr, slot: OwnedSemaphorePermit) {
        let (current, draining) = (self.current.clone(), self.draining.subscribe());
        // A socket belongs to the runtime that registered it, so it travels unregistered.
        let stream = stream.set_nodelay(true).and_then(|()| stream.into_std());
        self.runtime.spawn(async move {
            if let Ok(stream) = stream.and_then(TcpStream::from_std) {
                connection::serve(
                    Socket::new(stream, slot, draining.clone()),
                    peer,
                    current,
                    draining,
                )
                .await;
            }
        });
    }

    fn switch_to(&self, gateway: Arc<Gateway>, certificates: &Arc<Certificates>) {
        self.current
            .store(Serving::new(gateway, certificates, self.current.load().streams.clone()).into());
    }

    /// Tells the connections to close after their current request, and resolves when all have.
    pub fn drain(&self) -> impl Future<Output = ()> {
        self.draining.send_replace(true);
        self.draining.closed()
    }
}
