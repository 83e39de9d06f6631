//! The keys of an OAuth or OpenID Connect provider, as they are written.

use schemars::JsonSchema;
use serde::Deserialize;

use super::types::Type;
use crate::config::checker::Checker;
use crate::config::values::{SecretSource, Span, WebUrl};
use crate::config::yaml::{At, List, Nullable, Ordered, Parsed, Place};

pub type Url = Option<Parsed<WebUrl>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OAuthFile {
    /// The issuer, letter for letter as in the provider's tokens.
    pub issuer: Url,
    /// The client id that the provider gave you.
    pub client_id: Option<String>,
    /// The client secret that the provider gave you.
    pub client_secret: Option<SecretSource>,
    /// How the client proves itself. Default: `private_key_jwt` with a key, else what the provider offers.
    pub client_auth: Option<AuthMethod>,
    /// A PEM key (RSA, P-256, P-384 or Ed25519) for `private_key_jwt`.
    pub private_key: Option<SecretSource>,
    /// The `kid` under which the provider knows that key.
    pub private_key_id: Option<String>,
    /// A PEM file with that key's certificate, for a provider that knows it by thumbprint, as Entra does.
    pub private_key_cert: Option<At<String>>,
    /// The `aud` of the JWT for `private_key_jwt`. Default: `token_endpoint`, or the preset's.
    pub client_assertion_audience: Option<AssertionAudience>,
    /// Send a PKCE challenge. Default: `true`.
    pub pkce: Option<bool>,
    /// Send a nonce, and demand it in the ID token. Default: `true`.
    pub nonce: Option<bool>,
    /// Add the claims of the userinfo endpoint to those of the ID token. Default: `true`.
    pub userinfo: Option<bool>,
    /// How the provider sends the code to the callback. Default: `query`.
    pub response_mode: Option<ResponseMode>,
    /// Other audiences that an ID token without `azp` may name. Default: none.
    pub trusted_audiences: Option<List<String>>,
    /// Replaces the scopes that are asked for. Default: `[openid, email, profile]`, or the preset's.
    pub scopes: Option<At<List<String>>>,
    /// More parameters for the authorization request. `null` drops a preset's.
    #[serde(default)]
    pub authorize_params: Ordered<At<String>, Nullable<String>>,
    /// Take the address as verified whatever `email_verified` says.
    #[serde(default)]
    pub trust_email: bool,
    /// Which claims make up the identity.
    #[serde(default)]
    pub claims: ClaimMapFile,
    /// `acr` values that count as a second factor. They are asked for when a route needs one.
    pub mfa_acr: Option<List<String>>,
    /// Also accept this issuer's access tokens as `Authorization: Bearer`.
    pub bearer: Option<BearerFile>,
    /// Replaces the callback URL, which is `<public_url><prefix>/callback/<id>`.
    pub redirect_url: Option<At<Parsed<WebUrl>>>,
    /// Where Doorward reads the provider's metadata, if not below `issuer`.
    pub discovery_url: Url,
    /// The authorization endpoint.
    pub authorize_url: Url,
    /// The token endpoint.
    pub token_url: Url,
    /// The endpoint that describes the user.
    pub userinfo_url: Url,
    /// The provider's signing keys.
    pub jwks_url: Url,
    /// The provider's logout page.
    pub logout_url: Url,
    /// The revocation endpoint.
    pub revoke_url: Url,
    /// The introspection endpoint, for `bearer.introspect`.
    pub introspect_url: Url,
    /// A PEM file with more certificate authorities to trust.
    pub ca: Option<At<String>>,
    /// Go on to the provider's logout at sign-out. Default: `true`.
    pub logout: Option<bool>,
    /// Accept the provider's front-channel logout. Default: `true` for `entra`, else `false`.
    pub frontchannel_logout: Option<bool>,
    /// Revoke the refresh token at sign-out. Default: `true`.
    pub revoke: Option<bool>,
    /// The longest time between refreshes, however long tokens last. Default: `1h`.
    pub refresh_interval: Option<Parsed<Span>>,
    /// How long a session outlives its tokens while the provider is down. Default: `15m`.
    pub outage_grace: Option<Parsed<Span>>,
    /// `github`, `gitlab`, `keycloak`, `entra`: the server, if it is not the public one.
    pub url: Url,
    /// `github`, `entra`: the API, if it is not where it usually is.
    pub api_url: Url,
    /// `keycloak`: the realm.
    pub realm: Option<String>,
    /// `auth0`, `okta`: your domain there.
    pub domain: Option<At<String>>,
    /// `okta`: a custom authorization server, such as `default`.
    pub authorization_server: Option<String>,
    /// `cognito`: the user pool's id.
    pub user_pool_id: Option<At<String>>,
    /// `entra`: the directory (tenant) id, or several for a multi-tenant app.
    pub tenant: Option<List<At<String>>>,
    /// `google`: admit only accounts of these Workspace domains.
    pub hosted_domains: Option<List<String>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BearerFile {
    /// A token must be meant for one of these.
    pub audiences: List<String>,
    /// Also accept opaque tokens, by asking the provider about them. Default: `false`.
    #[serde(default)]
    pub introspect: bool,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AuthMethod {
    Basic,
    Post,
    PrivateKeyJwt,
    None,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AssertionAudience {
    Issuer,
    Endpoint,
    TokenEndpoint,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ResponseMode {
    Query,
    FormPost,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ClaimMapFile {
    /// The user's lasting id. Default: `sub`, else `id`.
    pub subject: Option<String>,
    /// Default: `email`.
    pub email: Option<String>,
    /// Whether that address is verified. Default: `email_verified`.
    pub email_verified: Option<String>,
    /// Default: `name`.
    pub name: Option<String>,
    /// Default: `preferred_username`.
    pub username: Option<String>,
    /// One claim or several. Default: `groups`.
    pub groups: Option<List<String>>,
    /// Splits a groups claim that is one text. Default: such a text is one group.
    pub groups_separator: Option<At<String>>,
}

/// A key of another preset would be ignored, and what it was meant to restrict would stay open.
pub fn refuse_keys_of_other_presets(preset: Type, place: Place, checker: &mut Checker) {
    use Type::*;
    for (place, key) in checker.keys_of(place) {
        let applies = match key.as_str() {
            "issuer"
            | "discovery_url"
            | "jwks_url"
            | "mfa_acr"
            | "bearer"
            | "introspect_url"
            | "nonce"
            | "userinfo"
            | "trusted_audiences"
            | "frontchannel_logout" => !matches!(preset, Oauth2 | Github | Facebook),
            "url" => matches!(preset, Github | Gitlab | Keycloak | Entra),
            "api_url" => matches!(preset, Github | Entra),
            "realm" => preset == Keycloak,
            "domain" => matches!(preset, Auth0 | Okta),
            "authorization_server" => preset == Okta,
            "user_pool_id" => preset == Cognito,
            "tenant" => preset == Entra,
            "hosted_domains" => preset == Google,
            _ => true,
        };

        if !applies || key == "issuer" && preset == Entra {
            checker.error(
                place,
                format!("`{key}` does not apply to this type of provider; remove it"),
            );
        }
    }
}
