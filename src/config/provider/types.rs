//! The values of a provider's `type`.

use schemars::JsonSchema;
use serde::Deserialize;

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
