//! Listening, and stopping without dropping a request.

mod activity;
mod admin;
mod connection;
mod connection_table;
mod intake;
mod listener;
mod redirect_http;
mod reload;
mod serving;
mod side_port;
mod signals;
mod socket;
mod stream_pool;
mod unreadable;
mod worker;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{OptionFuture, join_all};
use tokio::net::TcpListener;

use crate::clock::Clock;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::store::StoreError;
pub use listener::{accept, listen, raise_descriptor_limit};
pub use reload::Reloader;
pub use signals::StopSignals;

pub use worker::Workers;

/// Under the 30 seconds that Kubernetes allows by default.
const DRAIN: Duration = Duration::from_secs(25);
const BACKGROUND_TASKS_DEADLINE: Duration = Duration::from_secs(4);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

pub struct Server {
    listener: TcpListener,
    admin: Option<TcpListener>,
    redirect_http: Option<TcpListener>,
    pub workers: Arc<Workers>,
}

impl Server {
    /// A store that is down may come back, but one that cannot be used stops the start.
    pub async fn new(listener: TcpListener, config: Config, clock: Clock) -> io::Result<Self> {
        // This follows the CPU quota of a container, too.
        let count = config
            .workers
            .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        let admin = config.admin.map(listen).transpose()?;
        let redirect_http = config.redirect_http().map(listen).transpose()?;
        let gateway = Arc::new(Gateway::new(config, clock));
        let services = &gateway.services;
        let opened = async {
            services.storage.ping().await?;
            services.people.catch_up().await
        };
        if let Err(refused @ StoreError::Refused(_)) = opened.await {
            return Err(io::Error::other(refused.to_string()));
        }
        Ok(Self { listener, admin, redirect_http, workers: Workers::start(gateway, count)?.into() })
    }

    /// Serves until `stop` resolves, then closes WebSockets and event streams and lets the other
    /// requests finish.
    pub async fn run(
        self,
        reloader: Option<Reloader>,
        stop: impl Future<Output = ()>,
    ) -> io::Result<()> {
        let gateway = self.workers.gateway.load_full();
        let (address, workers) = (self.listener.local_addr()?, self.workers.all.len());
        let acceptors = self.workers.accept_from(listener::share(self.listener, workers)?)?;
        let admin = self
            .admin
            .as_ref()
            .map(TcpListener::local_addr)
            .transpose()?
            .map(tracing::field::display);
        tracing::info!(%address, public_url = %gateway.config.public_url, workers, admin, "listening");
        gateway.warm_up();
        drop(gateway);

        let reloads = OptionFuture::from(reloader.map(|reloader| reloader.run(&self.workers)));
        let current = &self.workers.gateway;
        let admin = OptionFuture::from(self.admin.as_ref().map(|listener| {
            side_port::serve(listener, admin::MAX_CONNECTIONS, current, admin::answer)
        }));
        let redirects = OptionFuture::from(self.redirect_http.as_ref().map(|listener| {
            side_port::serve(
                listener,
                redirect_http::MAX_CONNECTIONS,
                current,
                redirect_http::answer,
            )
        }));
        tokio::select! {
            () = self.workers.certificates.keep_renewed(|| current.load().config.clone()) => {}
            Some(()) = redirects => {}
            () = sweep(current) => {}
            () = self.workers.close_expired_connections() => {}
            Some(()) = reloads => {}
            Some(()) = admin => {}
            () = stop => {}
        }
        drop((self.admin, self.redirect_http));
        // Every listener closes first, lest a client that reconnects at once be accepted and reset.
        self.workers.stop_accepting();
        join_all(acceptors).await;
        let finished = self.workers.drain();
        tracing::info!("stopping once the requests under way are done");
        self.workers.gateway.load().close_endless_streams();
        if tokio::time::timeout(DRAIN, finished).await.is_err() {
            tracing::warn!("some connections were still busy after 25 seconds, and are closed");
        }
        if tokio::time::timeout(BACKGROUND_TASKS_DEADLINE, crate::background_tasks::all_finished())
            .await
            .is_err()
        {
            tracing::warn!("a mail or a refresh was still under way, and is dropped");
        }
        self.workers.gateway.load_full().flush_spans().await;
        Ok(())
    }
}

async fn sweep(current: &arc_swap::ArcSwap<Gateway>) {
    loop {
        current.load_full().sweep().await;
        tokio::time::sleep(SWEEP_EVERY).await;
    }
}
