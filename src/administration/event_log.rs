//! The latest security events of all replicas, for the console. The log is the lasting record.
//!
//! Each list is one sealed value in the shared store. Changes to accounts have a list of their own,
//! so that a flood of wrong passwords cannot push them out.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::seal::Sealer;
use crate::store::{Store, StoreError};
use crate::telemetry::{self, EventKind, RecordedEvent};

const KEEP_FOR: Duration = Duration::from_secs(30 * 86_400);
const MAX_IN_A_LIST: usize = 500;
/// Those of the command line, until a gateway has logged them.
const UNLOGGED: &str = "events:unlogged";

pub struct EventLog {
    store: Arc<dyn Store>,
    sealer: Sealer,
    has_console: bool,
    /// Whether the command line can change anything that this gateway uses.
    has_commands: bool,
    clock: Clock,
}

impl EventLog {
    pub fn new(config: &Config, store: Arc<dyn Store>, clock: Clock) -> Self {
        Self {
            sealer: Sealer::new(&config.session.secrets, "events"),
            has_console: config.console.is_some(),
            has_commands: config.accounts.is_some() || config.session.store.is_shared(),
            store,
            clock,
        }
    }

    pub async fn hand_to_gateway(&self, event: RecordedEvent) -> Result<(), StoreError> {
        self.append(UNLOGGED, &[event]).await
    }

    /// Logs the events of the command line, and saves those that this process has logged.
    pub async fn exchange(&self) -> Result<(), StoreError> {
        if self.has_commands
            && let Some(sealed) = self.store.get(UNLOGGED).await?
            && let Some(events) = self.open(UNLOGGED, &sealed)
            && self.store.swap(UNLOGGED, Some(&sealed), None).await?
        {
            events.into_iter().for_each(RecordedEvent::log);
        }
        for kind in [EventKind::Change, EventKind::Attempt].into_iter().filter(|_| self.has_console)
        {
            let events = telemetry::take_unsaved(kind);
            if !events.is_empty()
                && let Err(error) = self.append(name_of(kind), &events).await
            {
                events.into_iter().for_each(telemetry::keep_unsaved);
                return Err(error);
            }
        }
        Ok(())
    }

    /// The newest first.
    pub async fn recent(&self, kind: EventKind) -> Result<Vec<RecordedEvent>, StoreError> {
        self.exchange().await?;
        let sealed = self.store.get(name_of(kind)).await?.unwrap_or_default();
        Ok(self.open(name_of(kind), &sealed).unwrap_or_default().into_iter().rev().collect())
    }

    async fn append(&self, name: &str, new: &[RecordedEvent]) -> Result<(), StoreError> {
        loop {
            let stored = self.store.get(name).await?;
            let mut all =
                stored.as_ref().and_then(|sealed| self.open(name, sealed)).unwrap_or_default();
            all.extend_from_slice(new);
            all.retain(|event| Time::system().since(event.at) < KEEP_FOR);
            all.sort_by_key(|event| event.at);
            let latest = &all[all.len().saturating_sub(MAX_IN_A_LIST)..];
            let sealed = self.sealer.seal(name, &latest, self.clock.now() + KEEP_FOR);
            if self.store.swap(name, stored.as_deref(), Some((&sealed, KEEP_FOR))).await? {
                return Ok(());
            }
        }
    }

    fn open(&self, name: &str, sealed: &str) -> Option<Vec<RecordedEvent>> {
        Some(self.sealer.open(name, sealed, self.clock.now())?.value)
    }
}

fn name_of(kind: EventKind) -> &'static str {
    match kind {
        EventKind::Change => "events:changes",
        EventKind::Attempt => "events:attempts",
    }
}
