//! A config that has passed every check.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use http::HeaderName;
use ipnet::IpNet;

use super::accounts::AccountsConfig;
use super::api_keys::ApiKey;
use super::app_cookie::AppCookieConfig;
use super::assertion::AssertionConfig;
use super::branding::Branding;
use super::cases::Test;
use super::forward_auth::Front;
use super::headers::{Field, Header};
use super::limits::Limits;
use super::log::LogConfig;
use super::mail::MailConfig;
use super::problem::Problem;
use super::provider::{EmailLinkConfig, OAuthConfig, PasswordRules, ProviderConfig, ProviderKind};
use super::report::Report;
use super::routes::{Route, Rules};
use super::session::SessionConfig;
use super::tls::TlsConfig;
use super::upstream::Upstream;
use crate::request::Origin;

pub struct Config {
    pub listen: SocketAddr,
    pub admin: Option<SocketAddr>,
    pub public_url: Origin,
    /// The path of `public_url`, without a final slash. Usually empty.
    pub base_path: String,
    /// With `base_path` in front.
    pub prefix: String,
    pub trusted_proxies: Vec<IpNet>,
    pub trusted_origins: Vec<Origin>,
    pub tls: Option<TlsConfig>,
    pub forward_auth: Option<Front>,
    pub workers: Option<usize>,
    pub max_connections: usize,
    pub limits: Limits,
    pub api_keys: Vec<ApiKey>,
    pub accounts: Option<AccountsConfig>,
    /// Who may use the console. `None` while it is off.
    pub console: Option<super::Rule>,
    pub tokens: Option<super::tokens::TokensConfig>,
    /// Whether some route has `mcp`.
    pub has_mcp: bool,
    pub mail: Option<MailConfig>,
    pub assertion: AssertionConfig,
    pub app_cookie: Option<AppCookieConfig>,
    pub log: LogConfig,
    pub tracing: Option<super::TracingConfig>,
    pub session: SessionConfig,
    pub providers: Vec<ProviderConfig>,
    pub rules: Arc<Rules>,
    pub upstreams: Vec<Upstream>,
    /// For every route, the defaults included.
    pub headers: Vec<Header>,
    /// The name of every header that the config sets or drops, on any route.
    pub header_names: Vec<HeaderName>,
    /// Well-known identity headers that are not removed.
    pub pass_headers: Vec<HeaderName>,
    /// The claims that a rule or header reads.
    pub claims_in_use: BTreeSet<String>,
    pub branding: Branding,
    pub tests: Vec<Test>,
    pub warnings: Report,
    /// The name and text of the file, to show a test that fails.
    pub(super) text: Option<(String, String)>,
}

impl Config {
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

    /// Whether Doorward answers this path itself, so that no route applies to it.
    pub fn is_own_path(&self, path: &str) -> bool {
        self.is_callback(path) || self.below_prefix(path).is_some()
    }

    /// A provider's `redirect_url` can put its callback anywhere, also outside the prefix.
    pub fn is_callback(&self, path: &str) -> bool {
        self.oauth_clients().any(|(_, oauth)| oauth.redirect_url.path() == path)
    }

    /// The providers at which Doorward is registered as a client, by their ids.
    pub fn oauth_clients(&self) -> impl Iterator<Item = (&str, &OAuthConfig)> {
        self.providers.iter().filter_map(|provider| Some((&*provider.id, &**provider.oauth()?)))
    }

    /// What follows the prefix, without the slashes at either end.
    pub fn below_prefix<'p>(&self, path: &'p str) -> Option<&'p str> {
        let rest = path.strip_prefix(&self.prefix)?;
        (rest.is_empty() || rest.starts_with('/')).then(|| rest.trim_matches('/'))
    }

    pub fn provider(&self, id: &str) -> Option<&ProviderConfig> {
        self.providers.iter().find(|provider| provider.id == id)
    }

    /// What a provider is called on pages.
    pub fn provider_name<'a>(&'a self, id: &'a str) -> &'a str {
        self.provider(id).map_or(id, |provider| &provider.name)
    }

    /// The full URL of one of Doorward's own endpoints.
    pub fn endpoint_url(&self, name: &str) -> String {
        format!("{}{}", self.public_url, self.endpoint(name))
    }

    /// The id and settings of the `email_link` provider.
    pub fn email_link(&self) -> Option<(&str, &EmailLinkConfig)> {
        self.providers.iter().find_map(|provider| match &provider.kind {
            ProviderKind::EmailLink(config) => Some((&*provider.id, &**config)),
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

    pub fn has_passkeys(&self) -> bool {
        self.providers.iter().any(|provider| match &provider.kind {
            ProviderKind::Password(rules) => rules.passkeys,
            ProviderKind::Ldap(ldap) => ldap.passkeys,
            _ => false,
        })
    }

    pub fn account_secrets(&self) -> &[crate::secret::Secret] {
        self.accounts.as_ref().map_or(&[], |accounts| &accounts.secrets)
    }

    /// Whether the app of this route is given this claim, in a header or in its cookie.
    pub fn forwards_claim(&self, route: &Route, name: &str) -> bool {
        let headers =
            self.headers.iter().chain(&route.headers).filter_map(|header| header.value.as_ref());
        let in_cookie =
            self.app_cookie.iter().flat_map(|cookie| &cookie.data).map(|(_, template)| template);
        let mut fields = headers.chain(in_cookie).flat_map(|template| &template.0);
        fields.any(|field| matches!(field, Field::Claim(claim) if claim == name))
    }

    /// Whether any header gives the app this field.
    pub fn passes_on(&self, field: &Field) -> bool {
        let all =
            self.headers.iter().chain(self.rules.routes.iter().flat_map(|route| &route.headers));
        all.filter_map(|header| header.value.as_ref()).any(|value| value.0.contains(field))
    }
}
