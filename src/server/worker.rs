//! A thread with a runtime and a listening socket of its own. A connection and all its work stay on
//! the worker that accepted it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;

use super::activity::TICK;
use super::connection;
use super::connection_table::ConnectionTable;
use super::listener::{accept, close};
use super::serving::{Current, Serving};
use super::socket::Socket;
use super::stream_pool::StreamPool;
use crate::certificates::Certificates;
use crate::config::Config;
use crate::gateway::Gateway;

/// All workers, and the gateway that they serve.
pub struct Workers {
    pub gateway: ArcSwap<Gateway>,
    pub all: Vec<Worker>,
    pub certificates: Arc<Certificates>,
    connections: Arc<ConnectionTable>,
}

impl Workers {
    pub fn start(gateway: Arc<Gateway>, count: usize) -> io::Result<Self> {
        let certificates = Arc::new(Certificates::new(&gateway.config)?);
        let all = (0..count)
            .map(|_| Worker::start(gateway.clone(), &certificates))
            .collect::<io::Result<_>>()?;
        let connections = ConnectionTable::new(gateway.config.max_connections).into();
        Ok(Self { gateway: ArcSwap::new(gateway), all, certificates, connections })
    }

    /// Gives each worker one of the listeners, which closes when the task that is returned for it ends.
    pub fn accept_from(
        &self,
        listeners: Vec<std::net::TcpListener>,
    ) -> io::Result<Vec<JoinHandle<()>>> {
        let pairs = self.all.iter().zip(listeners);
        pairs
            .map(|(worker, listener)| worker.accept_from(listener, self.connections.clone()))
            .collect()
    }

    /// One timer serves all connections, which costs less than one for each.
    pub async fn close_expired_connections(&self) {
        let idle_limit = || self.gateway.load().config.limits.idle_connection;
        loop {
            let tick = TICK.min(idle_limit() / 2);
            tokio::time::sleep(tick).await;
            self.connections.close_expired(tick, idle_limit());
        }
    }

    /// Has the tasks of [`Self::accept_from`] close their listeners and end.
    pub fn stop_accepting(&self) {
        self.all.iter().for_each(|worker| worker.stopping.send_replace(()));
    }

    /// Tells the connections to close after their current request, and resolves when all have.
    pub fn drain(&self) -> impl Future {
        self.connections.wind_down();
        join_all(self.all.iter().map(|worker| worker.draining.closed()))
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
    /// The listener and every socket hold a receiver, so the channel closes when the last one does.
    draining: watch::Sender<()>,
    stopping: watch::Sender<()>,
    /// Dropping this ends the thread.
    _alive: oneshot::Sender<()>,
}

impl Worker {
    fn start(gateway: Arc<Gateway>, certificates: &Arc<Certificates>) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let streams = Arc::new(StreamPool::new(gateway.config.max_connections));
        let (alive, dropped) = oneshot::channel();
        let worker = Self {
            runtime: runtime.handle().clone(),
            current: ArcSwap::from_pointee(Serving::new(gateway, certificates, streams)).into(),
            draining: watch::Sender::new(()),
            stopping: watch::Sender::new(()),
            _alive: alive,
        };
        std::thread::Builder::new()
            .name("worker".into())
            .spawn(move || runtime.block_on(dropped))?;
        Ok(worker)
    }

    fn accept_from(
        &self,
        listener: std::net::TcpListener,
        table: Arc<ConnectionTable>,
    ) -> io::Result<JoinHandle<()>> {
        let _entered = self.runtime.enter();
        let (listener, current) = (TcpListener::from_std(listener)?, self.current.clone());
        let draining = self.draining.subscribe();
        let mut stopping = self.stopping.subscribe();
        let serve = move |stream, peer: SocketAddr| {
            let peer = peer.ip().to_canonical();
            let serving = current.load();
            match table.enter(peer, &serving.gateway.config) {
                Ok(slot) => {
                    let activity = slot.activity.clone();
                    let socket = Socket::new(
                        stream,
                        slot,
                        serving.gateway.buffers().clone(),
                        draining.clone(),
                    );
                    let task = tokio::spawn(connection::serve(socket, peer, current.clone()));
                    activity.note_task(task.abort_handle());
                }
                Err(no_room) => connection::reject(stream, no_room, serving.tls.is_some()),
            }
        };
        let accepting = async move {
            let all = async {
                loop {
                    let (stream, peer) = accept(&listener).await;
                    serve(stream, peer);
                }
            };
            tokio::select! {
                biased;
                _ = stopping.changed() => {}
                () = all => {}
            }
            for (stream, peer) in close(listener) {
                serve(stream, peer);
            }
        };
        Ok(self.runtime.spawn(accepting))
    }

    fn switch_to(&self, gateway: Arc<Gateway>, certificates: &Arc<Certificates>) {
        self.current
            .store(Serving::new(gateway, certificates, self.current.load().streams.clone()).into());
    }
}
