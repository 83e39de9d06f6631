//! Where a provider's endpoints are (OpenID Connect Discovery 1.0).

use serde::Deserialize;
use url::{Position, Url};

use super::http::Http;
use super::issuer::check_issuer;
use super::{Failure, invalid};
use crate::config::{Endpoints, OAuthConfig, OpenId};

pub struct Metadata {
    pub authorize: Url,
    pub token: Url,
    pub userinfo: Option<Url>,
    pub jwks: Option<Url>,
    pub logout: Option<Url>,
    pub revoke: Option<Url>,
    pub introspect: Option<Url>,
    /// Whether callbacks carry `iss` (RFC 9207).
    pub promises_iss: bool,
    pub takes_only_post_auth: bool,
    /// These endpoints as the provider itself names them, for the `aud` of a client assertion.
    pub stated_token: String,
    pub stated_revoke: String,
    pub stated_introspect: String,
}

#[derive(Default, Deserialize)]
struct Document {
    issuer: String,
    authorization_endpoint: Option<String>,
    token_endpoint: Option<String>,
    userinfo_endpoint: Option<String>,
    jwks_uri: Option<String>,
    end_session_endpoint: Option<String>,
    revocation_endpoint: Option<String>,
    introspection_endpoint: Option<String>,
    authorization_response_iss_parameter_supported: Option<bool>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

/// The config's own endpoints win over the provider's. With all of them given, nothing is fetched.
pub async fn fetch(http: &Http, config: &OAuthConfig) -> Result<Metadata, Failure> {
    let (mut document, mut found) = (Document::default(), Endpoints::default());
    if let Some(OpenId { issuer, discovery_url: Some(url), .. }) = &config.openid {
        document = http.get(url, None).await?.json()?;
        check_issuer("the provider's metadata", &document.issuer, std::slice::from_ref(issuer))?;
        found = document.endpoints(url);
    }
    let Endpoints { authorize, token, userinfo, jwks, logout, revoke, introspect } =
        config.endpoints.clone().or(found);
    let methods = document.token_endpoint_auth_methods_supported.unwrap_or_default();
    let takes = |method| methods.iter().any(|offered| offered == method);
    let token = token.ok_or_else(|| invalid("the metadata has no usable token_endpoint"))?;
    Ok(Metadata {
        stated_token: document.token_endpoint.unwrap_or_else(|| token.to_string()),
        stated_revoke: document
            .revocation_endpoint
            .or(revoke.as_ref().map(Url::to_string))
            .unwrap_or_default(),
        stated_introspect: document
            .introspection_endpoint
            .or(introspect.as_ref().map(Url::to_string))
            .unwrap_or_default(),
        introspect,
        authorize: authorize
            .ok_or_else(|| invalid("the metadata has no usable authorization_endpoint"))?,
        promises_iss: document.authorization_response_iss_parameter_supported == Some(true),
        takes_only_post_auth: takes("client_secret_post") && !takes("client_secret_basic"),
        token,
        userinfo,
        jwks,
        logout,
        revoke,
    })
}

impl Document {
    /// Whether `source` is the issuer's own server under a name that browsers cannot reach. If it is
    /// not, the provider has its pages on another host than its issuer, as Entra v1 and B2C do.
    fn is_inner_address(&self, source: &Url, issuer: &Url) -> bool {
        const PRIVATE_ENDINGS: [&str; 6] =
            [".internal", ".local", ".svc", ".lan", ".consul", ".localhost"];
        let has_public_name = source.domain().is_some_and(|name| {
            name.contains('.') && !PRIVATE_ENDINGS.iter().any(|ending| name.ends_with(ending))
        });
        let is_public = source.scheme() == "https" && source.port().is_none() && has_public_name;
        let authorize = self.authorization_endpoint.as_deref().and_then(|url| Url::parse(url).ok());
        let is_below_issuer =
            |url: &Url| url.path().starts_with(issuer.path().trim_end_matches('/'));
        !is_public && authorize.iter().chain([source]).any(is_below_issuer)
    }
    /// In a container network, browsers reach the provider at the issuer's address and the gateway
    /// at the one that the metadata came from, so each endpoint is moved to its caller's side.
    fn endpoints(&self, source: &Url) -> Endpoints {
        let issuer = Url::parse(&self.issuer).unwrap_or_else(|_| source.clone());
        let moved = |given: &Option<String>, from: &Url, to: &Url| {
            let url = Url::parse(given.as_ref()?)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"))?;
            if url.origin() != from.origin() {
                return Some(url);
            }
            Url::parse(&format!("{}{}", &to[..Position::BeforePath], &url[Position::BeforePath..]))
                .ok()
        };
        let for_browsers = if self.is_inner_address(source, &issuer) { &issuer } else { source };
        Endpoints {
            authorize: moved(&self.authorization_endpoint, source, for_browsers),
            logout: moved(&self.end_session_endpoint, source, for_browsers),
            token: moved(&self.token_endpoint, &issuer, source),
            userinfo: moved(&self.userinfo_endpoint, &issuer, source),
            jwks: moved(&self.jwks_uri, &issuer, source),
            revoke: moved(&self.revocation_endpoint, &issuer, source),
            introspect: moved(&self.introspection_endpoint, &issuer, source),
        }
    }
}
