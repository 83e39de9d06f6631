//! A gateway between a stand-in provider and an app that tells what it got.

pub mod app;
pub mod authenticator;
pub mod browser;
pub mod directory;
pub mod keys;
pub mod local;
pub mod mail;
pub mod process;
pub mod provider;
pub mod server;
pub mod tls;
pub mod visitor;

use std::sync::Arc;
use std::time::Duration;

use doorward::internals::{Clock, Running};
pub use serde_json::{Value, json};
use tempfile::TempDir;

use app::App;
pub use browser::Browser;
use provider::Provider;

pub const SECRET: &str = "0123456789abcdef0123456789abcdef";

/// The config's parts that a test leaves out, or that it gives but wants merged into.
const BASE: &str = "
public_url: https://app.example.com
upstream: http://@APP@
session: { secrets: '@SECRET@' }
providers: [{ id: corp, type: oidc, issuer: '@ISSUER@', client_id: doorward, client_secret: client-secret }]
routes: [{ path: /public/**, allow: anyone }, { name: staff-only, path: /**, allow: { groups: [staff] } }]
";

pub struct World {
    pub clock: Clock,
    pub provider: Arc<Provider>,
    pub app: App,
    pub folder: TempDir,
    pub gateway: Option<Running>,
}

impl World {
    pub async fn start(yaml: &str) -> Self {
        let mut world = Self::without_gateway().await;
        world.restart(yaml).await;
        world
    }

    pub async fn without_gateway() -> Self {
        let clock = Clock::default();
        let (provider, app) = (Provider::start(clock.clone()).await, App::start().await);
        Self { clock, provider, app, folder: tempfile::tempdir().unwrap(), gateway: None }
    }

    /// A new gateway, which remembers nothing of the last.
    pub async fn restart(&mut self, yaml: &str) {
        self.gateway = Some(self.replica(yaml).await);
    }

    pub fn reload(&self, yaml: &str) {
        let reloaded =
            self.gateway.as_ref().unwrap().reload(&self.config(yaml), self.folder.path());
        reloaded.unwrap_or_else(|report| panic!("{report}"));
    }

    /// Twice, since a stream is forgiven one check that fails.
    pub async fn check_streams(&self) {
        for _ in 0..2 {
            self.gateway.as_ref().unwrap().check_streams().await;
        }
    }

    pub async fn replica(&self, yaml: &str) -> Running {
        Running::start(&self.config(yaml), self.folder.path(), self.clock.clone())
            .await
            .unwrap_or_else(|report| panic!("{report}"))
    }

    /// `yaml` over the base. `session` is merged, and `provider` is merged into the first provider.
    pub fn config(&self, yaml: &str) -> String {
        let parse = |text: &str| {
            let text = text
                .replace("@APP@", &self.app.address.to_string())
                .replace("@ISSUER@", &self.provider.issuer);
            serde_yaml::from_str::<Option<serde_yaml::Mapping>>(&text.replace("@SECRET@", SECRET))
                .unwrap()
                .unwrap_or_default()
        };
        let mut config = serde_yaml::Value::from(parse(BASE));
        for (key, value) in parse(yaml) {
            let into = match key.as_str().unwrap() {
                "session" => &mut config["session"],
                "provider" => &mut config["providers"][0],
                _ => {
                    config[key] = value;
                    continue;
                }
            };
            let into = into.as_mapping_mut().unwrap();
            into.extend(value.as_mapping().unwrap().clone());
            into.retain(|_, value| !value.is_null());
        }
        serde_yaml::to_string(&config).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> std::path::PathBuf {
        let path = self.folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    pub fn browser(&self) -> Browser {
        Browser::new(self.gateway.as_ref().unwrap().address)
    }

    pub async fn signed_in(&self) -> Browser {
        self.signed_in_at("/").await
    }

    pub async fn signed_in_at(&self, path: &str) -> Browser {
        let browser = self.browser();
        let reply = browser.visit(path).await;
        assert!(browser.has_session(), "{reply:?}");
        browser
    }

    pub fn wait(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }
}

/// Polls until `ready` holds, for what happens in the background.
pub async fn eventually(what: &str, mut ready: impl AsyncFnMut() -> bool) {
    for _ in 0..3000 {
        if ready().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("it never happened that {what}");
}

/// Runs futures at the same time.
pub async fn together<T: Send + 'static>(
    futures: impl IntoIterator<Item = impl Future<Output = T> + Send + 'static>,
) -> Vec<T> {
    futures.into_iter().collect::<tokio::task::JoinSet<_>>().join_all().await
}

pub fn query(url: &str) -> std::collections::HashMap<String, String> {
    let query = url.split_once('?').map_or(url, |(_, query)| query);
    url::form_urlencoded::parse(query.as_bytes()).into_owned().collect()
}

pub fn form(pairs: &[(&str, &str)]) -> String {
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}
