//! Putting a gateway together, and looking after it between requests.

use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;

use super::Gateway;
use crate::accounts::Accounts;
use crate::clock::Clock;
use crate::config::{Config, StoreConfig};
use crate::login::Login;
use crate::pages::Pages;
use crate::policy::Policy;
use crate::proxy::Proxy;
use crate::session::{SessionMemory, Sessions};
use crate::store::{self, Memory, Store, StoreError};

const SCRATCH_BYTES: usize = 32 * 1024 * 1024;

/// What lasts as long as the process, whichever config is in force.
#[derive(Clone)]
pub struct State {
    pub(super) clock: Clock,
    /// Set at a reload, so that streams that outlast one config are judged by the next.
    pub(super) newest: Arc<ArcSwap<Weak<Gateway>>>,
    memory: Arc<SessionMemory>,
    store: Option<Arc<dyn Store>>,
    accounts: Option<Arc<Accounts>>,
    /// For one-time marks and counters: the session store if replicas share it, else the accounts
    /// database, else memory.
    scratch: Arc<dyn Store>,
}

impl State {
    pub fn new(config: &Config, clock: Clock) -> Self {
        let store = store::open(&config.session.store, &clock);

        let database = config.accounts.as_ref().map(|accounts| &accounts.database);
        let shared = store
            .clone()
            .filter(|_| config.session.store.is_shared())
            .or_else(|| store::open(&StoreConfig::Sql(database?.clone()), &clock));
        let accounts =
            database.map(|database| Accounts::new(database.clone(), clock.clone()).into());
        let scratch = shared.unwrap_or_else(|| Arc::new(Memory::new(SCRATCH_BYTES, clock.clone())));
        Self { newest: Arc::default(), memory: Arc::default(), store, accounts, scratch, clock }
    }
}

impl Gateway {
    pub fn new(config: Config, state: State) -> Self {
        let State { clock, memory, store, accounts, scratch, .. } = state.clone();
        let config = Arc::new(config);
        let sessions = Arc::new(Sessions::new(config.clone(), memory, store, clock.clone()));
        let pages = Arc::new(Pages::new(&config));
        Self {
            policy: Policy::new(config.rules.clone()),
            login: Login::new(
                config.clone(),
                sessions.clone(),
                pages.clone(),
                scratch,
                accounts,
                clock,
            ),
            proxy: Proxy::new(&config, sessions.cookies.clone()),
            config,
            sessions,
            pages,
            state,
        }
    }

    /// The gateway that takes over from this one under a new config.
    pub fn reload(&self, config: Config) -> Arc<Self> {
        let next = Arc::new(Self::new(config, self.state.clone()));
        self.state.newest.store(Arc::downgrade(&next).into());
        next
    }

    pub fn warm_up(&self) {
        self.config
            .warnings
            .0
            .iter()
            .for_each(|warning| tracing::warn!(cause = warning.summary(), "check the config"));
        self.login.warm_up();
    }

    /// To be called every few seconds.
    pub async fn sweep(&self) {
        self.proxy.sweep();
        // SQL deletes what has expired only when asked, and a second sweep of one store finds nothing.
        if let Err(cause) = self.sessions.sweep().await.and(self.state.scratch.sweep().await) {
            tracing::debug!(%cause, "expired sessions were not swept");
        }
    }

    pub async fn probe_provider(&self, id: &str) -> Result<(), String> {
        self.login.probe(id).await
    }

    /// Whether what signed-in requests depend on is there.
    pub async fn ready(&self) -> Result<(), StoreError> {
        if let Some(accounts) = &self.state.accounts {
            accounts.ping().await?;
        }
        self.state.scratch.ping().await
    }
}
