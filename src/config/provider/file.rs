//! An entry of `providers` as it is written: the keys of every type of provider.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::addresses::AddressesFile;
use crate::config::checker::Checker;
use crate::config::values::{Id, SecretSource, Span, WebUrl};
use crate::config::yaml::{At, List, Nullable, Ordered, Parsed, Place};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Type {
    Oidc,
    Oauth2,
    Google,
    Github,
    Cognito,
    Entra,
    Keycloak,
    Gitlab,
    Auth0,
    Okta,
    Facebook,
    EmailLink,
    Password,
    Ldap,
}

pub type Url = Option<Parsed<WebUrl>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a provider, with at least `id` and `type`")]
pub struct ProviderFile {
    /// Part of each user's name and of the callback URL, so choose it for good.
    pub id: At<Parsed<Id>>,
    /// A protocol, or a preset for one provider.
    pub r#type: Type,
    /// Shown on the sign-in page. Default: the preset's name, else the id.
    pub name: Option<String>,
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
    /// The longest time between refreshes, however long tokens last. Default: `1h`, or `5m` for `ldap`.
    pub refresh_interval: Option<Parsed<Span>>,
    /// How long a session outlives its tokens while the provider is down. Default: `15m`.
    pub outage_grace: Option<Parsed<Span>>,
    /// `github`, `gitlab`, `keycloak`, `entra`: the server, if it is not the public one. `ldap`: `ldaps://…` or `ldap://…`.
    pub url: Option<Parsed<ServerUrl>>,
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
    /// `email_link`: the addresses and domains that may ask for a link, or `anyone`.
    pub allow: Option<At<AddressesFile>>,
    /// `email_link`: addresses and domains that may not.
    pub deny: Option<At<AddressesFile>>,
    /// `email_link`: how long a link and its code are good. Default: `30m`.
    pub lifetime: Option<At<Parsed<Span>>>,
    /// `email_link`: whether a link works only in the browser that asked for it. Default: `true`.
    pub same_browser: Option<bool>,
    /// `password`: the fewest characters. Default: `10`.
    pub min_length: Option<At<u16>>,
    /// `password`: refuse common and easily guessed passwords. Default: `true`.
    pub refuse_common: Option<bool>,
    /// `password`: kinds of character that a password must have. Default: none.
    pub require_classes: Option<List<CharacterClass>>,
    /// `password`, `ldap`: let its users have passkeys. Default: `false`.
    pub passkeys: Option<At<bool>>,
    /// `ldap`: the entry that Doorward searches as. Default: it searches anonymously.
    pub bind_dn: Option<String>,
    /// `ldap`: that entry's password.
    pub bind_password: Option<SecretSource>,
    /// `ldap`: where users are searched for.
    pub base_dn: Option<String>,
    /// `ldap`: where groups are searched for. Default: `base_dn`.
    pub group_base_dn: Option<String>,
    /// `ldap`: finds the user's entry, with `{login}` for what was typed. Default: the schema's.
    pub user_filter: Option<At<String>>,
    /// `ldap`: which attributes the directory has. Default: `openldap`.
    pub schema: Option<LdapSchema>,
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

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LdapSchema {
    #[default]
    Openldap,
    ActiveDirectory,
}

/// A provider's `url`.
pub enum ServerUrl {
    Web(WebUrl),
    Ldap(url::Url),
}

impl FromStr for ServerUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let Some(url) =
            url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "ldap" | "ldaps"))
        else {
            return text.parse().map(Self::Web);
        };
        let is_bare = url.username().is_empty()
            && url.password().is_none()
            && matches!(&url[url::Position::BeforePath..], "" | "/");
        if is_bare && url.has_host() {
            Ok(Self::Ldap(url))
        } else {
            Err("expected only a host and a port, like ldaps://ldap.example.com")
        }
    }
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum CharacterClass {
    Lower,
    Upper,
    Digit,
    Symbol,
}

impl ProviderFile {
    pub fn id(&self) -> &str {
        &self.id.0.0
    }

    /// `url`, for a provider that is reached over HTTP.
    pub fn web_url(&self) -> Url {
        match &self.url {
            Some(Parsed(ServerUrl::Web(url))) => Some(Parsed(url.clone())),
            _ => None,
        }
    }

    pub fn is_password(&self) -> bool {
        self.r#type == Type::Password
    }

    /// A key of another type would be ignored, and what it was meant to restrict would stay open.
    pub fn refuse_foreign_keys(&self, place: Place, checker: &mut Checker) {
        use Type::*;
        for (place, key) in checker.keys_of(place) {
            let applies = match key.as_str() {
                "id" | "type" | "name" => true,
                "allow" | "deny" | "lifetime" | "same_browser" => self.r#type == EmailLink,
                "passkeys" => matches!(self.r#type, Password | Ldap),
                "min_length" | "refuse_common" | "require_classes" => self.r#type == Password,
                "bind_dn" | "bind_password" | "base_dn" | "group_base_dn" | "user_filter"
                | "schema" => self.r#type == Ldap,
                "url" | "ca" | "refresh_interval" | "outage_grace" if self.r#type == Ldap => true,
                _ if matches!(self.r#type, EmailLink | Password | Ldap) => false,
                "issuer"
                | "discovery_url"
                | "jwks_url"
                | "mfa_acr"
                | "bearer"
                | "introspect_url"
                | "nonce"
                | "userinfo"
                | "trusted_audiences"
                | "frontchannel_logout" => !matches!(self.r#type, Oauth2 | Github | Facebook),
                "url" => matches!(self.r#type, Github | Gitlab | Keycloak | Entra),
                "api_url" => matches!(self.r#type, Github | Entra),
                "realm" => self.r#type == Keycloak,
                "domain" => matches!(self.r#type, Auth0 | Okta),
                "authorization_server" => self.r#type == Okta,
                "user_pool_id" => self.r#type == Cognito,
                "tenant" => self.r#type == Entra,
                "hosted_domains" => self.r#type == Google,
                _ => true,
            };
            if !applies || key == "issuer" && self.r#type == Entra {
                checker.error(
                    place,
                    format!("`{key}` does not apply to this type of provider; remove it"),
                );
            }
        }
    }
}
