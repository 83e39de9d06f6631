//! `doorward demo`

use std::net::Ipv4Addr;

use super::{CommandResult, block_on, failed, print};
use crate::clock::Clock;
use crate::server::{self, Server, StopSignals};
use crate::telemetry::{self, Format, Level};

#[derive(clap::Args)]
pub struct Options {
    /// The port on 127.0.0.1; 0 picks a free one
    #[arg(long, default_value_t = 4180)]
    port: u16,
}

pub fn run(options: &Options) -> CommandResult {
    block_on(async {
        let signals = StopSignals::catch()?;
        let listener = server::listen((Ipv4Addr::LOCALHOST, options.port).into())
            .map_err(|error| failed(format_args!("{error}; choose another port with --port")))?;
        let demo = crate::demo::start(listener.local_addr()?).await.map_err(failed)?;
        print(&demo.introduction)?;
        telemetry::configure(Level::Info, Format::Text);
        let server = Server::new(listener, demo.config, Clock::default()).await?;
        signals.supervise(|stop| server.run(None, stop)).await?;
        Ok(demo.folder.close()?)
    })
}
