//! What this repository's tests and benchmarks need from inside. None of it is a promise.

pub mod fuzz;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use http::{HeaderMap, header};

pub use crate::clock::Clock;
use crate::config::{Config, Vars};
use crate::identity::Identity;
use crate::policy::{Caller, Decision, Policy, Target};
use crate::request::Host;
use crate::server::{self, Server};
use crate::services::Services;
use crate::session::ProviderTokens;
use crate::session::{Session, Sessions, Usage};
use crate::store::Access;
pub use crate::store::Store;
use crate::testing::config_with;

/// The real gateway, on a free port and with a clock that can be moved. Stops when dropped.
pub struct Running {
    pub address: SocketAddr,
    workers: Arc<server::Workers>,
    task: tokio::task::JoinHandle<std::io::Result<()>>,
}

impl Running {
    pub async fn start(yaml: &str, folder: &Path, clock: Clock) -> Result<Self, String> {
        let config = parse(yaml, folder)?;
        let listener =
            server::listen((Ipv4Addr::LOCALHOST, 0).into()).map_err(|error| error.to_string())?;
        let address = listener.local_addr().map_err(|error| error.to_string())?;
        let server =
            Server::new(listener, config, clock).await.map_err(|error| error.to_string())?;
        let workers = server.workers.clone();
        Ok(Self { address, workers, task: tokio::spawn(server.run(None, std::future::pending())) })
    }

    pub fn reload(&self, yaml: &str, folder: &Path) -> Result<(), String> {
        parse(yaml, folder).map(|config| self.workers.switch_to(config))
    }

    /// Has every open stream check its access, and waits until all have.
    pub async fn check_streams(&self) {
        let mut all_done = self.workers.gateway.load().check_streams();
        all_done.recv().await;
    }
}

fn parse(yaml: &str, folder: &Path) -> Result<Config, String> {
    Config::parse(yaml, &folder.join("doorward.yaml"), &Vars::default())
        .map_err(|report| report.to_string())
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The report on a config, if it has mistakes.
pub fn check(yaml: &str, folder: &Path, vars: &[(&str, &str)]) -> Result<(), String> {
    let vars = vars.iter().copied().collect();
    Config::parse(yaml, &folder.join("doorward.yaml"), &vars)
        .map(drop)
        .map_err(|report| report.to_string())
}

/// The session store of a config.
pub fn open_store(yaml: &str, folder: &Path) -> Option<Arc<dyn Store>> {
    let config = parse(yaml, folder).unwrap_or_else(|report| panic!("{report}"));
    crate::store::open(&config.session.store, Access::ReadWrite, &Clock::default())
}

fn staff_member() -> Identity {
    Identity {
        provider: "corp".into(),
        subject: "ana".into(),
        groups: vec!["staff".into()],
        ..Identity::default()
    }
}

/// Returns a function that says whether a member of `staff` may GET a path.
pub fn decider(rules: &str) -> impl Fn(&str) -> bool + use<> {
    let (policy, identity, now) =
        (Policy::new(config_with(rules).rules), staff_member(), Clock::default().now());
    move |path| {
        let target = Target {
            method: "GET",
            host: "app.example.com",
            path,
            client: Ipv4Addr::LOCALHOST.into(),
        };
        let caller = Some(Caller::new(&identity, now));
        policy
            .select(target)
            .is_ok_and(|matches| matches!(matches.decide(caller), Decision::Allow(_)))
    }
}

/// Cookie sessions, without a server around them.
pub struct CookieSessions(Arc<Sessions>);

impl Default for CookieSessions {
    fn default() -> Self {
        let config = config_with("routes: { path: /**, allow: authenticated }");
        Self(Services::standalone(config.into(), Access::ReadWrite).sessions)
    }
}

impl CookieSessions {
    /// The headers of a request that carries a new session.
    pub async fn sign_in(&self) -> HeaderMap {
        let provider_tokens =
            Some(ProviderTokens { provider: "corp".into(), ..ProviderTokens::default() });
        let session = Session { identity: staff_member(), provider_tokens, ..Session::default() };
        let lines = self
            .0
            .create(session, &HeaderMap::new(), Ipv4Addr::LOCALHOST.into(), None)
            .await
            .expect("the session is small");
        let pairs =
            lines.iter().filter_map(|line| line.to_str().ok()?.split(';').next()?.parse().ok());
        pairs.map(|pair| (header::COOKIE, pair)).collect()
    }

    pub async fn opens(&self, headers: &HeaderMap) -> bool {
        let host =
            Host::parse(http::HeaderValue::from_static("app.example.com")).expect("it is a host");
        matches!(
            self.0.authenticate(headers, &host, Usage::Request, Clock::default().now()).await,
            Ok(Some(_))
        )
    }
}
