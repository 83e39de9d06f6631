//! Wires the parts of the program together, for one config.

use std::sync::Arc;

use crate::administration::{Actor, Administration, EventLog, Notifications};
use crate::admission::AdmissionControl;
use crate::attempt_limits::RateLimiter;
use crate::authn::oauth::{OAuthSignIn, Providers};
use crate::authn::{
    Attempts, Authenticator, AuthenticatorApps, DeviceCookies, Handovers, LinkedIdentities,
    LocalAccounts, MailChallenges, Passkeys, PasswordForm, Passwords, PendingSignIns,
    sign_in_methods,
};
use crate::clock::Clock;
use crate::config::{Config, StoreConfig};
use crate::grants::Grants;
use crate::grants::authorization_server::AuthorizationServer;
use crate::mail::Mailer;
use crate::pages::Pages;
use crate::people::accounts::Accounts;
use crate::people::{People, Register};
use crate::proxy::Assertions;
use crate::request::Fault;
use crate::session::{SessionMemory, Sessions, SignInMethods};
use crate::store::{self, Access, Memory, Store, StoreError};

const SHARED_MEMORY_BYTES: usize = 32 * 1024 * 1024;

pub struct Services {
    pub config: Arc<Config>,
    pub clock: Clock,
    pub storage: Storage,
    pub people: Arc<People>,
    pub methods: Arc<SignInMethods>,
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
    pub local: Option<Local>,
    second_factors: Option<SecondFactors>,
    authorization_server: Option<AuthorizationServer>,
}

/// What there is when the config has a `password` provider.
pub struct Local {
    pub users: Arc<LocalAccounts>,
    pub passwords: Passwords,
    pub links: LinkedIdentities,
}

/// What there is when the config has `accounts`.
pub struct SecondFactors {
    pub accounts: Arc<Accounts>,
    pub pending: PendingSignIns,
    pub apps: AuthenticatorApps,
    pub passkeys: Option<Passkeys>,
}

/// The stores and the memory that last as long as the process, whichever config is in force.
#[derive(Clone)]
pub struct Storage {
    pub session_store: Option<Arc<dyn Store>>,
    session_memory: SessionMemory,
    register: Option<Arc<Register>>,
    /// For one-time marks and counters: the session store if replicas share it, else the accounts
    /// database, else memory.
    pub shared: Arc<dyn Store>,
}

impl Storage {
    pub fn new(config: &Config, access: Access, clock: &Clock) -> Self {
        let session_store = store::open(&config.session.store, access, clock);
        let database = config.accounts.as_ref().map(|accounts| accounts.database.clone());
        let shared = if config.session.store.is_shared() {
            session_store.clone()
        } else {
            database
                .clone()
                .and_then(|database| store::open(&StoreConfig::Sql(database), access, clock))
        };
        let accounts = database.map(|database| Accounts::new(database, access, clock.clone()));
        Self {
            session_store,
            session_memory: SessionMemory::default(),
            register: accounts.map(|accounts| Register::new(accounts.into(), clock.clone()).into()),
            shared: shared
                .unwrap_or_else(|| Arc::new(Memory::new(SHARED_MEMORY_BYTES, clock.clone()))),
        }
    }

    /// Whether what signed-in requests depend on answers.
    pub async fn ping(&self) -> Result<(), StoreError> {
        if let Some(register) = &self.register {
            register.keep_fresh().await?;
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
        let Storage { session_store, session_memory, register, shared } = storage.clone();
        let people = Arc::new(People::new(&config, register, shared.clone(), &clock));
        let methods = Arc::new(sign_in_methods(&config, &providers, &people, &clock));
        let sessions = Sessions::new(
            methods.clone(),
            people.clone(),
            session_memory,
            session_store,
            clock.clone(),
        );
        let sessions = Arc::new(sessions);
        let cookies = &sessions.cookies;
        let host = &config.public_url.host;
        let pages = Arc::new(Pages::new(&config));
        let limiter = Arc::new(RateLimiter::new(&config, shared.clone(), clock.clone()));
        let devices = Arc::new(DeviceCookies::new(&config, cookies.clone(), clock.clone()));
        let local = methods.find::<LocalAccounts>().map(|users| Local {
            passwords: Passwords::new(users.clone(), host),
            links: LinkedIdentities::new(&config, users.clone()),
            users,
        });
        let second_factors = people.accounts().map(|accounts| SecondFactors {
            pending: PendingSignIns::new(
                &config,
                accounts.clone(),
                cookies.clone(),
                shared.clone(),
                clock.clone(),
            ),
            apps: AuthenticatorApps::new(&config, accounts.clone(), limiter.clone(), clock.clone()),
            passkeys: Passkeys::new(
                &methods,
                &pages.site,
                accounts.clone(),
                shared.clone(),
                limiter.clone(),
                clock.clone(),
            ),
            accounts: accounts.clone(),
        });
        let mailer =
            config.mail.as_ref().map(|mail| Arc::new(Mailer::new(mail, host, pages.clone())));
        let grants = config.session.store.is_shared().then(|| {
            Arc::new(Grants::new(&config, shared.clone(), sessions.clone(), people.clone(), &clock))
        });
        let grants_in_use = if config.has_grants() { grants.clone() } else { None };
        Self {
            grants,
            authorization_server: grants_in_use.clone().map(|grants| {
                AuthorizationServer::new(&config, grants, shared.clone(), limiter.clone(), &clock)
            }),
            events: EventLog::new(&config, shared.clone(), clock.clone()),
            notifications: Notifications::new(&config, &pages.site, mailer.clone()),
            password_form: PasswordForm {
                local: methods.find(),
                directory: methods.find(),
                limiter: limiter.clone(),
                devices: devices.clone(),
            },
            authenticator: Authenticator::new(
                &config,
                sessions.clone(),
                providers.clone(),
                people.clone(),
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
                people.clone(),
                shared,
                limiter.clone(),
                clock.clone(),
            ),
            local,
            second_factors,
            limiter,
            devices,
            pages,
            providers,
            people,
            methods,
            sessions,
            storage,
            config,
            clock,
        }
    }

    /// For a command, which has no gateway to share anything with.
    pub fn standalone(config: Arc<Config>, access: Access) -> Self {
        let clock = Clock::default();
        let storage = Storage::new(&config, access, &clock);
        let providers = Providers::new(&config, None, &clock);
        Self::new(config, storage, providers.into(), clock)
    }

    pub fn administration(&self, actor: Actor) -> Administration<'_> {
        let Self { config, people, sessions, notifications, events, clock, .. } = self;
        let grants = self.grants.as_deref();
        Administration { config, people, sessions, grants, notifications, events, clock, actor }
    }

    /// A 404 without grants.
    pub fn authorization_server(&self) -> Result<&AuthorizationServer, Fault> {
        self.authorization_server.as_ref().ok_or_else(Fault::not_found)
    }

    /// A 404 without `accounts`.
    pub fn second_factors(&self) -> Result<&SecondFactors, Fault> {
        self.second_factors.as_ref().ok_or_else(Fault::not_found)
    }

    /// A 404 unless passkeys are on.
    pub fn passkeys(&self) -> Result<&Passkeys, Fault> {
        self.second_factors()?.passkeys.as_ref().ok_or_else(Fault::not_found)
    }

    /// A 404 without a `password` provider.
    pub fn local(&self) -> Result<&Local, Fault> {
        self.local.as_ref().ok_or_else(Fault::not_found)
    }
}
