//! YAML in, checked types out.

mod accounts;
mod addresses;
mod api_keys;
mod app_cookie;
mod assertion;
mod branding;
mod cases;
mod checker;
mod condition;
mod file;
mod forwarding;
mod headers;
mod mail;
mod pattern;
mod placeholders;
mod probe_target;
mod problem;
mod provider;
mod routes;
mod schema;
mod session;
mod source;
mod store;
pub mod text;
mod tls;
mod upstream;
mod values;
mod vars;
mod warnings;
mod yaml;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderName;
use ipnet::IpNet;

use crate::request::Origin;
pub use accounts::AccountsConfig;
pub use addresses::Addresses;
pub use api_keys::{API_KEY_PROVIDER, ApiKey};
pub use app_cookie::AppCookieConfig;
pub use assertion::AssertionConfig;
pub use branding::Branding;
#[cfg(test)]
pub use branding::TEMPLATE_NAMES;
pub use cases::{Case, Expect, Person, Test};
use checker::Checker;
pub use condition::{Condition, Part, Role, Text};
use file::ConfigFile;
pub use file::{Front, LogConfig};
pub use forwarding::Forwarding;
pub use headers::{Field, Header, Template};
pub use mail::{MailConfig, MailSecurity, MailServer};
pub use pattern::{Pattern, Segment, glob_matches};
use problem::Problem;
pub use problem::Report;
pub use provider::{
    CharacterClass, ClientAuth, EmailLinkConfig, Endpoints, Flavor, OAuthConfig, OpenId,
    PasswordRules, ProviderConfig, ProviderKind, SigningKey,
};
pub use routes::{Allow, Route, Rule, Rules};
pub use schema::{reference, schema};
pub use session::{CookieConfig, SameSite, SessionConfig, split_cookie_prefix};
pub use source::ConfigSource;
pub use store::{DatabaseConfig, RedisConfig, RedisLayout, StoreConfig};
pub use tls::KeyPair;
pub use upstream::{Address, Upstream, UpstreamTls};
pub use values::{Id, Span};
pub use vars::Vars;
use yaml::Document;

/// Not a name under the prefix, since a provider's `redirect_url` can put it anywhere.
pub const CALLBACK: &str = "/callback";

pub struct Config {
    pub listen: SocketAddr,
    pub admin: Option<SocketAddr>,
    pub public_url: Origin,
    pub prefix: String,
    pub trusted_proxies: Vec<IpNet>,
    pub trusted_origins: Vec<Origin>,
    pub tls: Option<KeyPair>,
    pub forward_auth: Option<Front>,
    pub workers: Option<usize>,
    pub max_connections: usize,
    pub api_keys: Vec<ApiKey>,
    pub accounts: Option<AccountsConfig>,
    pub mail: Option<MailConfig>,
    pub assertion: AssertionConfig,
    pub app_cookie: Option<AppCookieConfig>,
    pub log: LogConfig,
    pub session: SessionConfig,
    pub providers: Vec<ProviderConfig>,
    pub rules: Arc<Rules>,
    pub upstreams: Vec<Upstream>,
    /// For every route, the defaults included.
    pub headers: Vec<Header>,
    /// The name of every header that the config sets or drops, on any route.
    pub header_names: Vec<HeaderName>,
    /// The claims that a rule or header reads.
    pub claims_in_use: BTreeSet<String>,
    pub branding: Branding,
    pub tests: Vec<Test>,
    pub warnings: Report,
    /// The name and text of the file, to show a test that fails.
    text: Option<(String, String)>,
}

impl Config {
    /// `path` names the file in messages, and other files are looked for beside it.
    pub fn parse(text: &str, path: &Path, vars: &Vars) -> Result<Self, Report> {
        Self::read(text, path, vars, &mut Vec::new())
    }

    fn read(
        text: &str,
        path: &Path,
        vars: &Vars,
        files: &mut Vec<PathBuf>,
    ) -> Result<Self, Report> {
        let report = |problems| Report::errors(&path.display().to_string(), text, problems);
        let mut document = Document::parse(text, vars).map_err(|problem| report(vec![problem]))?;
        let Some(file) = document.read::<ConfigFile>() else {
            return Err(report(document.problems));
        };
        let mut checker = Checker::new(document, path.parent().unwrap_or(Path::new("")));
        let config = file.check(&mut checker);
        if !checker.has_errors() {
            warnings::find(&config, &mut checker);
        }
        files.append(&mut checker.files);
        let (errors, warnings) = checker.finish();
        if !errors.is_empty() {
            return Err(report(errors));
        }
        Ok(Self {
            text: (!config.tests.is_empty()).then(|| (path.display().to_string(), text.into())),
            warnings: Report::warnings(&path.display().to_string(), text, warnings),
            ..config
        })
    }

    /// Shows where each of these tests stands in the file, with what went wrong.
    pub fn report_on(&self, failed: Vec<(&Test, String)>) -> Report {
        let Some((file, text)) = &self.text else { return Report::default() };
        Report::errors(
            file,
            text,
            failed.into_iter().map(|(test, message)| Problem::at(test.place, message)).collect(),
        )
    }

    /// The local path of one of Doorward's own endpoints.
    pub fn endpoint(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    /// The endpoint's name, if the path is Doorward's own.
    pub fn endpoint_at<'p>(&self, path: &'p str) -> Option<&'p str> {
        if self
            .providers
            .iter()
            .filter_map(ProviderConfig::oauth)
            .any(|oauth| oauth.redirect_url.path() == path)
        {
            return Some(CALLBACK);
        }
        let rest = path.strip_prefix(&self.prefix)?;
        (rest.is_empty() || rest.starts_with('/')).then(|| rest.trim_matches('/'))
    }

    /// The full URL of one of Doorward's own endpoints.
    pub fn endpoint_url(&self, name: &str) -> String {
        format!("{}{}", self.public_url, self.endpoint(name))
    }

    /// The id and settings of the `email_link` provider.
    pub fn email_link(&self) -> Option<(&str, &EmailLinkConfig)> {
        self.providers.iter().find_map(|provider| match &provider.kind {
            ProviderKind::EmailLink(config) => Some((&*provider.id, config)),
            _ => None,
        })
    }

    /// The id and rules of the `password` provider.
    pub fn password(&self) -> Option<(&str, &PasswordRules)> {
        self.providers.iter().find_map(|provider| match &provider.kind {
            ProviderKind::Password(rules) => Some((&*provider.id, rules)),
            _ => None,
        })
    }

    /// Whether the session cookie is sent to this host.
    pub fn cookie_reaches(&self, host: &str) -> bool {
        host == self.public_url.host || self.session.cookie.is_shared_with(host)
    }

    /// Whether the app is ever given this.
    pub fn passes_on(&self, field: &Field) -> bool {
        let all =
            self.headers.iter().chain(self.rules.routes.iter().flat_map(|route| &route.headers));
        all.filter_map(|header| header.value.as_ref()).any(|value| value.0.contains(field))
    }
}
