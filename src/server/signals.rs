//! SIGTERM and Ctrl-C. The first stops the gateway gently, and a second at once.

use std::io;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    /// Both signals are caught from this call on.
    pub fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    /// Runs `serve` with a future that resolves at the first signal, and abandons it at the second.
    pub async fn supervise<F: Future<Output = io::Result<()>>>(
        mut self,
        serve: impl FnOnce(BoxFuture<'static, ()>) -> F,
    ) -> io::Result<()> {
        let (stop, stopped) = oneshot::channel();
        let second_signal = async {
            self.next().await;
            let _ = stop.send(());
            self.next().await;
        };
        tokio::select! {
            served = serve(stopped.map(drop).boxed()) => served,
            () = second_signal => Err(io::Error::other("stopped by a second signal, with requests still under way")),
        }
    }

    async fn next(&mut self) {
        tokio::select! { _ = self.terminate.recv() => {}, _ = self.interrupt.recv() => {} }
    }
}
