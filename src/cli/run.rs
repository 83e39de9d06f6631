//! `doorward run`

use super::{CommandResult, ConfigSource, block_on};
use crate::clock::Clock;
use crate::server::{self, Reloader, Server, StopSignals};
use crate::telemetry;

pub fn run(source: &ConfigSource) -> CommandResult {
    let (config, files) = source.load_noting_files();
    let config = config?;
    telemetry::configure(config.log.level, config.log.format);
    server::raise_descriptor_limit();
    block_on(async {
        let (signals, reloader) = (StopSignals::catch()?, Reloader::new(source.clone(), files)?);
        let server = Server::new(server::listen(config.listen)?, config, Clock::default()).await?;
        Ok(signals.supervise(|stop| server.run(Some(reloader), stop)).await?)
    })
}
