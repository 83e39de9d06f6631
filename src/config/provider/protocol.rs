//! Where an OAuth provider's endpoints are, and which dialect it speaks.

use url::Url;

/// The providers whose quirks take code.
#[derive(Default)]
pub enum Flavor {
    #[default]
    Standard,
    Google {
        hosted_domains: Vec<String>,
    },
    GitHub {
        api: String,
        issuer: String,
    },
    Cognito,
    Entra {
        graph: String,
    },
    Keycloak,
    Facebook,
}

pub struct OpenId {
    /// As the metadata states it.
    pub issuer: String,
    /// What tokens may give as `iss`.
    pub token_issuers: Vec<String>,
    /// The same for bearer tokens.
    pub bearer_issuers: Vec<String>,
    /// `None` when the config gives every endpoint that a login needs.
    pub discovery_url: Option<Url>,
}

#[derive(Clone, Default, PartialEq)]
pub struct Endpoints {
    pub authorize: Option<Url>,
    pub token: Option<Url>,
    pub userinfo: Option<Url>,
    pub jwks: Option<Url>,
    pub logout: Option<Url>,
    pub revoke: Option<Url>,
    pub introspect: Option<Url>,
}

impl Endpoints {
    pub fn or(self, other: Self) -> Self {
        Self {
            authorize: self.authorize.or(other.authorize),
            token: self.token.or(other.token),
            userinfo: self.userinfo.or(other.userinfo),
            jwks: self.jwks.or(other.jwks),
            logout: self.logout.or(other.logout),
            revoke: self.revoke.or(other.revoke),
            introspect: self.introspect.or(other.introspect),
        }
    }
}
