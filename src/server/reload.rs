//! Takes up a changed config: on SIGHUP, and when the file or one that it names changes.
//!
//! Files are polled through their paths, which follows the symlinks that Kubernetes swaps and
//! works on every kind of mount.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::worker::Workers;
use crate::config::{Config, ConfigSource};
use crate::telemetry;

const POLL: Duration = Duration::from_millis(500);

pub struct Reloader {
    source: ConfigSource,
    hangups: Signal,
    files: Vec<PathBuf>,
    loaded: Vec<Stamp>,
}

type Stamp = Option<(u64, u64, i64, i64)>;

impl Reloader {
    /// SIGHUP is caught from this call on. `files` are those that the running config came from.
    pub fn new(source: ConfigSource, files: Vec<PathBuf>) -> io::Result<Self> {
        Ok(Self { hangups: signal(SignalKind::hangup())?, loaded: stamps(&files), source, files })
    }

    pub(super) async fn run(mut self, workers: &Workers) {
        let mut last_seen = self.loaded.clone();
        loop {
            let asked = tokio::time::timeout(POLL, self.hangups.recv()).await.is_ok();
            let current = stamps(&self.files);
            // A file that is still being written could read as a config with its last rules missing.
            let settled = std::mem::replace(&mut last_seen, current.clone()) == current;
            if asked || settled && current != self.loaded {
                self.reload(workers, current).await;
            }
        }
    }

    async fn reload(&mut self, workers: &Workers, before: Vec<Stamp>) {
        let source = self.source.clone();
        let Ok((loaded, files)) =
            tokio::task::spawn_blocking(move || source.load_noting_files()).await
        else {
            return;
        };
        // Stamps from before the reading, so that a change during it causes another reload.
        let known =
            |file: &PathBuf| self.files.iter().position(|known| known == file).map(|at| before[at]);
        self.loaded = files.iter().map(|file| known(file).unwrap_or_else(|| stamp(file))).collect();
        self.files = files;

        let running = workers.gateway.load().config.clone();
        let causes: Vec<_> = match &loaded {
            Ok(config) => needing_restart(&running, config)
                .map(|key| format!("`{key}` changes only with a restart"))
                .collect(),
            Err(report) => report.0.iter().map(|error| error.summary()).collect(),
        };
        telemetry::metrics::count_reload(causes.is_empty());
        match loaded {
            Ok(config) if causes.is_empty() => {
                telemetry::configure(config.log.level, config.log.format);
                workers.switch_to(config);
                tracing::info!("config reloaded");
            }
            _ => tracing::error!(
                cause = causes.join("; "),
                "the config was not reloaded, and the old one stays in force"
            ),
        }
    }
}

fn needing_restart(old: &Config, new: &Config) -> impl Iterator<Item = &'static str> {
    let changes = [
        ("listen", old.listen != new.listen),
        ("admin.listen", old.admin != new.admin),
        ("tls", old.tls.is_some() != new.tls.is_some()),
        ("tls.redirect_http", old.redirect_http() != new.redirect_http()),
        ("tracing", old.tracing != new.tracing),
        ("workers", old.workers != new.workers),
        ("max_connections", old.max_connections != new.max_connections),
        (
            "accounts.database",
            old.accounts.as_ref().map(|old| &old.database)
                != new.accounts.as_ref().map(|new| &new.database),
        ),
        ("session.store", old.session.store != new.session.store),
    ];
    changes.into_iter().filter_map(|(key, changed)| changed.then_some(key))
}

fn stamps(files: &[PathBuf]) -> Vec<Stamp> {
    files.iter().map(stamp).collect()
}

fn stamp(file: &PathBuf) -> Stamp {
    std::fs::metadata(file)
        .ok()
        .map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}
