//! Wires the parts of the program together, for one config.

use std::sync::Arc;

use crate::administration::{Actor, Administration, EventLog, Notifications};
use crate::admission::AdmissionControl;
use crate::attempt_limits::RateLimiter;
use crate::authn::oauth::{OAuthSignIn, Providers};
use crate::authn::{
    Attempts, Authenticator, DeviceCookies, Directory, EmailLinks, Handovers, LinkedIdentities,
    LocalAccounts, MailChallenges, Passkeys, PasswordForm, Passwords, Refreshers, SecondFactors,
};
use crate::clock::Clock;
use crate::config::{Config, StoreConfig};
use crate::grants::Grants;
use crate::grants::authorization_server::AuthorizationServer;
use crate::mail::Mailer;
use crate::pages::Pages;
use crate::people::accounts::Accounts;
use crate::proxy::Assertions;
use crate::request::Fault;
use crate::session::{SessionMemory, Sessions};
use crate::store::{self, Memory, Store, StoreError};

const SHARED_MEMORY_BYTES: usize = 32 * 1024 * 1024;

pub struct Services {
    pub config: Arc<Config>,
    pub clock: Clock,
    pub storage: Storage,
    pub sessions: Arc<Sessions>,
    pub authenticator: Authenticator,
    pub admission: AdmissionControl,
    pub providers: Arc<Providers>,
    pub assertions: Arc<Assertions>,
    pub pages: Arc<Pages>,
    pub events: EventLog,
    /// With any store that can hold them, so that they can be revoked while the config has none.
    pub grants: Option<Arc<Grants>>,
    pub notifications: Notifications,
    pub mailer: Option<Arc<Mailer>>,
    pub password_form: PasswordForm,
    pub limiter: Arc<RateLimiter>,
    pub attempts: Attempts,
    pub handovers: Handovers,
    pub devices: Arc<DeviceCookies>,
    pub oauth: OAuthSignIn,
    pub mail_challenges: MailChallenges,
    pub email_links: Option<EmailLinks>,
    pub local: Option<Local>,
    authorization_server: Option<AuthorizationServer>,
}

/// What there is when the config has a `password` provider.
pub struct Local {
    pub users: LocalAccounts,
    pub passwords: Passwords,
    pub passkeys: Option<Passkeys>,
    pub second_factors: SecondFactors,
    pub links: LinkedIdentities,
}

/// The stores and the memory that last as long as the process, whichever config is in force.
#[derive(Clone)]
pub struct Storage {
    session_store: Option<Arc<dyn Store>>,
    session_memory: SessionMemory,
    pub accounts: Option<Arc<Accounts>>,
    /// For one-time marks and counters: the session store if replicas share it, else the accounts
    /// database, else memory.
    pub shared: Arc<dyn Store>,
}

impl Storage {
    pub fn new(config: &Config, clock: &Clock) -> Self {
        let session_store = store::open(&config.session.store, clock);
        let database = config.accounts.as_ref().map(|accounts| accounts.database.clone());
        let shared = if config.session.store.is_shared() {
            session_store.clone()
        } else {
            database.clone().and_then(|database| store::open(&StoreConfig::Sql(database), clock))
        };
        Self {
            session_store,
            session_memory: SessionMemory::default(),
            accounts: database.map(|database| Accounts::new(database, clock.clone()).into()),
            shared: shared
                .unwrap_or_else(|| Arc::new(Memory::new(SHARED_MEMORY_BYTES, clock.clone()))),
        }
    }

    /// Whether what signed-in requests depend on answers.
    pub async fn ping(&self) -> Result<(), StoreError> {
        if let Some(accounts) = &self.accounts {
            accounts.ping().await?;
        }
        self.shared.ping().await
    }
}

impl Services {
    pub fn new(
        config: Arc<Config>,
        storage: Storage,
        providers: Arc<Providers>,
        clock: Clock,
    ) -> Self {
        let Storage { session_store, session_memory, accounts, shared } = storage.clone();
        let sessions = Sessions::new(config.clone(), session_memory, session_store, clock.clone());
        let directory = Directory::new(&config, &clock).map(Arc::new);
        let refreshers = Refreshers { oauth: providers.clone(), directory: directory.clone() };
        let sessions = Arc::new(sessions.vouched_for_by(accounts.clone(), Arc::new(refreshers)));
        let (cookies, host) = (&sessions.cookies, &config.public_url.host);
        let pages = Arc::new(Pages::new(&config));
        let limiter = Arc::new(RateLimiter::new(&config, shared.clone(), clock.clone()));
        let devices = Arc::new(DeviceCookies::new(&config, cookies.clone(), clock.clone()));
        let local = config.password().zip(accounts.clone()).map(|((id, rules), accounts)| {
            let users = LocalAccounts::new(id, accounts, clock.clone());
            Local {
                passwords: Passwords::new(users.clone(), rules, host),
                passkeys: Passkeys::new(
                    &config,
                    &pages.site,
                    users.clone(),
                    shared.clone(),
                    limiter.clone(),
                ),
                second_factors: SecondFactors::new(
                    &config,
                    users.clone(),
                    limiter.clone(),
                    cookies.clone(),
                ),
                links: LinkedIdentities::new(&config, users.clone()),
                users,
            }
        });
        let mailer =
            config.mail.as_ref().map(|mail| Arc::new(Mailer::new(mail, host, pages.clone())));
        let grants = config
            .session
            .store
            .is_shared()
            .then(|| Arc::new(Grants::new(&config, shared.clone(), sessions.clone(), &clock)));
        let grants_in_use = if config.has_grants() { grants.clone() } else { None };
        Self {
            grants,
            authorization_server: grants_in_use.clone().map(|grants| {
                AuthorizationServer::new(&config, grants, shared.clone(), limiter.clone(), &clock)
            }),
            events: EventLog::new(&config, shared.clone(), clock.clone()),
            notifications: Notifications::new(&config, &pages.site, mailer.clone()),
            password_form: PasswordForm {
                local: local.as_ref().map(|local| local.users.clone()),
                limiter: limiter.clone(),
                devices: devices.clone(),
                directory,
            },
            authenticator: Authenticator::new(
                &config,
                sessions.clone(),
                providers.clone(),
                grants_in_use,
            ),
            assertions: Assertions::new(config.clone()).into(),
            mailer,
            admission: AdmissionControl::new(config.clone()),
            handovers: Handovers::new(
                &config,
                sessions.host_only_cookies.clone(),
                shared.clone(),
                clock.clone(),
            ),
            attempts: Attempts::new(&config, cookies.clone()),
            oauth: OAuthSignIn::new(providers.clone(), shared.clone(), clock.clone()),
            mail_challenges: MailChallenges::new(
                config.clone(),
                accounts,
                shared,
                limiter.clone(),
                clock.clone(),
            ),
            email_links: config.email_link().map(|(id, _)| EmailLinks::new(id, clock.clone())),
            local,
            limiter,
            devices,
            pages,
            providers,
            sessions,
            storage,
            config,
            clock,
        }
    }

    /// For a command, which has no gateway to share anything with.
    pub fn standalone(config: Arc<Config>) -> Self {
        let clock = Clock::default();
        let (storage, providers) =
            (Storage::new(&config, &clock), Providers::new(&config, None, &clock));
        Self::new(config, storage, providers.into(), clock)
    }

    pub fn administration(&self, actor: Actor) -> Administration<'_> {
        let Self { config, sessions, notifications, events, clock, storage, .. } = self;
        Administration {
            config,
            accounts: storage.accounts.as_deref(),
            grants: self.grants.as_deref(),
            sessions,
            notifications,
            events,
            clock,
            actor,
        }
    }

    /// A 404 without grants.
    pub fn authorization_server(&self) -> Result<&AuthorizationServer, Fault> {
        self.authorization_server.as_ref().ok_or_else(Fault::not_found)
    }

    /// A 404 unless passkeys are on.
    pub fn passkeys(&self) -> Result<&Passkeys, Fault> {
        self.local()?.passkeys.as_ref().ok_or_else(Fault::not_found)
    }

    /// A 404 without a `password` provider.
    pub fn local(&self) -> Result<&Local, Fault> {
        self.local.as_ref().ok_or_else(Fault::not_found)
    }
}
