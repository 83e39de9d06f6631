//! YAML in, checked types out.

mod accounts;
mod addresses;
mod api_keys;
mod app;
mod app_cookie;
mod assertion;
mod branding;
mod cases;
mod checker;
mod condition;
mod file;
mod forward_auth;
mod forwarding;
mod headers;
mod hosts;
mod limits;
mod log;
mod mail;
mod mcp;
mod pattern;
mod placeholders;
mod postgres;
mod probe_target;
mod problem;
mod provider;
mod report;
mod routes;
mod schema;
mod session;
mod settings;
mod source;
mod store;
pub mod text;
mod tls;
mod tokens;
mod tracing;
mod upstream;
mod values;
mod vars;
mod warnings;
mod yaml;

pub use api_keys::API_KEY_PROVIDER;
pub use app::AppName;
pub use app_cookie::AppCookieConfig;
pub use branding::Branding;
#[cfg(test)]
pub use branding::TEMPLATE_NAMES;
pub use cases::{Case, Expect, Person, Request, Test};
pub use condition::{Condition, Part, Role, Text};
pub use forward_auth::Front;
pub use forwarding::Forwarding;
pub use headers::{Encoding, Field, Header, Template};
pub use hosts::is_below;
pub use limits::RateLimit;
pub use mail::{MailConfig, MailSecurity, MailServer};
pub use mcp::{RESOURCE_METADATA, Resource, SERVER_METADATA};
pub use pattern::{Pattern, Segment, glob_matches};
pub use postgres::{PostgresConfig, PostgresRoots, PostgresTls};
pub use provider::{
    AssertionAudience, CharacterClass, ClientAuth, Endpoints, Flavor, LdapConfig, LdapSchema,
    OAuthConfig, OpenId, PasswordRules, ProviderConfig, ProviderKind, SigningKey,
};
pub use report::Report;
pub use routes::{Allow, Route, Rule, Rules};
pub use schema::{reference, schema};
pub use session::{CookieConfig, SameSite, SessionConfig, is_in_domain, split_cookie_prefix};
pub use settings::Config;
pub use source::ConfigSource;
pub use store::{DatabaseConfig, RedisConfig, RedisLayout, StoreConfig};
pub use tls::{AcmeConfig, KeyPair};
pub use tracing::TracingConfig;
pub use upstream::{Address, Upstream, UpstreamTls};
pub use values::{Id, PublicUrl, Span};
pub use vars::Vars;
pub use yaml::Written;
