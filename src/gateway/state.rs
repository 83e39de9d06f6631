//! Putting a gateway together, and looking after it between requests.

use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use tokio::sync::{broadcast, mpsc, watch};

use super::Gateway;
use super::rate_limits::RateLimits;
use crate::telemetry::trace::Tracing;

use crate::authn::oauth::Providers;
use crate::buffers::Budget;
use crate::clock::Clock;
use crate::config::Config;
use crate::people::accounts::{Accounts, TotpKeys};
use crate::proxy::Proxy;
use crate::services::{Services, Storage};
use crate::session::SignInMethod;
use crate::store::Access;

/// What the gateways of one process share, whichever config each has.
pub struct State {
    /// Set at a reload, so that what outlasts one config is judged by the next.
    newest: ArcSwap<Weak<Gateway>>,
    /// Becomes true when the process begins to stop.
    pub stopping: watch::Sender<bool>,
    /// Asks every open stream to check its access now. Each drops the sender when it is done.
    pub checks: broadcast::Sender<mpsc::Sender<()>>,
    pub buffers: Arc<Budget>,
    pub rate_limits: RateLimits,
    pub tracing: Option<Tracing>,
}

impl State {
    fn new(config: &Config) -> Self {
        Self {
            buffers: Arc::default(),
            rate_limits: RateLimits::default(),
            tracing: Tracing::start(config.tracing.as_ref()),
            newest: ArcSwap::default(),
            stopping: watch::Sender::new(false),
            checks: broadcast::Sender::new(4),
        }
    }
}

impl Gateway {
    pub fn new(config: Config, clock: Clock) -> Self {
        let (storage, providers) = (
            Storage::new(&config, Access::ReadWrite, &clock),
            Providers::new(&config, None, &clock),
        );
        let state = Arc::new(State::new(&config));
        Self::assemble(config, storage, providers, state, clock)
    }

    /// The gateway that takes over from this one under a new config.
    pub fn reload(&self, config: Config) -> Arc<Self> {
        let Services { storage, providers, clock, .. } = &self.services;
        let providers = Providers::new(&config, Some(providers), clock);
        let next = Arc::new(Self::assemble(
            config,
            storage.clone(),
            providers,
            self.state.clone(),
            clock.clone(),
        ));
        self.state.newest.store(Arc::downgrade(&next).into());
        self.check_streams();
        next
    }

    /// Has every open stream check its access now. The channel closes when all have.
    pub fn check_streams(&self) -> mpsc::Receiver<()> {
        let (checking, all_done) = mpsc::channel(1);
        // This fails only if no stream is open.
        let _ = self.state.checks.send(checking);
        all_done
    }

    fn assemble(
        config: Config,
        storage: Storage,
        providers: Providers,
        state: Arc<State>,
        clock: Clock,
    ) -> Self {
        state.buffers.set_limit(config.limits.buffer_memory);
        let config = Arc::new(config);
        let services = Services::new(config.clone(), storage, providers.into(), clock);
        // Only a gateway does this, as the config of a command may be a draft.
        if let Some(accounts) = services.people.accounts() {
            let providers = services.providers.iter();
            accounts.note_issuers(
                providers.map(|provider| (provider.id.clone(), provider.issuer().into())),
            );
        }
        Self {
            proxy: Proxy::new(
                &config,
                services.sessions.cookies.clone(),
                services.assertions.clone(),
                state.buffers.clone(),
            ),
            services,
            config,
            state,
        }
    }

    pub fn buffers(&self) -> &Arc<Budget> {
        &self.state.buffers
    }

    /// The gateway of the config that is in force now.
    pub(super) fn newest(self: &Arc<Self>) -> Arc<Self> {
        self.state.newest.load().upgrade().unwrap_or_else(|| self.clone())
    }

    /// Closes the WebSockets and event streams, of this config and of earlier ones.
    pub fn close_endless_streams(&self) {
        self.state.stopping.send_replace(true);
    }

    /// For the end of the process.
    pub async fn flush_spans(&self) {
        if let Some(tracing) = &self.state.tracing {
            tracing.flush().await;
        }
    }

    pub fn warm_up(&self) {
        for warning in &self.config.warnings.0 {
            tracing::warn!(cause = warning.summary(), "check the config");
        }
        self.services.providers.warm_up();
        if let Some(accounts) = self.services.people.accounts().cloned() {
            tokio::spawn(reseal_totp_keys(accounts, TotpKeys::new(self.config.account_secrets())));
        }
    }

    /// To be called every few seconds.
    pub async fn sweep(&self) {
        self.proxy.sweep();
        if let Err(cause) = self.services.people.catch_up().await {
            tracing::debug!(%cause, "the latest blocks and added groups were not read");
        }
        if let Err(cause) = self.services.events.exchange().await {
            tracing::debug!(%cause, "security events were not saved for the console");
        }
        // SQL deletes what has expired only when asked. If these are one store, the second finds nothing.
        let Services { sessions, storage, .. } = &self.services;
        if let Err(cause) = sessions.sweep().await.and(storage.shared.sweep().await) {
            tracing::debug!(%cause, "expired sessions were not swept");
        }
    }
}

/// Tries until the database answers, since a key that stays plain would go unnoticed.
async fn reseal_totp_keys(accounts: Arc<Accounts>, keys: TotpKeys) {
    let outcome = loop {
        match accounts.reseal(&keys).await {
            Ok(outcome) => break outcome,
            Err(cause) => {
                tracing::warn!(%cause, "the stored TOTP keys could not be checked, and will be in a minute")
            }
        }
        tokio::time::sleep(std::time::Duration::from_secs(60)).await;
    };
    if outcome.changed > 0 {
        tracing::info!(
            count = outcome.changed,
            "TOTP keys were sealed with the first of `accounts.secrets`"
        );
    }
    if outcome.unreadable > 0 {
        tracing::error!(
            count = outcome.unreadable,
            "TOTP keys are sealed with a secret that is not in `accounts.secrets`; put it back"
        );
    }
}
