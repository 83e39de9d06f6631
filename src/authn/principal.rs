//! Who is calling: the credentials that come with each request.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use super::api_client::{ApiClient, ApiCredential};
use super::api_key::ApiKeys;
use super::bearer::BearerTokens;
use super::grant::take_token;
use super::oauth::Providers;
use crate::clock::Time;
use crate::config::Config;
use crate::grants::{ActiveGrant, Grant, GrantError, Grants, Token};
use crate::identity::Identity;
use crate::people::{AccessError, People};
use crate::policy::Caller;
use crate::request::{Fault, Host, X_API_KEY, X_DOORWARD_TOKEN, credentials_of, single};
use crate::secret::Secret;
use crate::session::{ActiveSession, HeaderCache, ProviderTokens, Sessions, Usage};

#[derive(Clone)]
pub enum Principal {
    Session(ActiveSession),
    Client(Arc<ApiClient>),
    /// A program that acts for a person.
    Grant(Arc<ActiveGrant>),
}

impl Principal {
    pub fn identity(&self) -> &Identity {
        match self {
            Self::Session(session) => session.identity(),
            Self::Client(client) => &client.identity,
            Self::Grant(active) => &active.owner.identity,
        }
    }

    pub fn user(&self) -> &str {
        match self {
            Self::Session(session) => session.user(),
            Self::Client(client) => &client.user,
            Self::Grant(active) => &active.user,
        }
    }

    /// The principal as the rules see it.
    pub fn caller(&self, now: Time) -> Caller<'_> {
        match self {
            Self::Session(session) => session.caller(now),
            Self::Client(client) => Caller::new(&client.identity, now),
            Self::Grant(active) => {
                Caller::new(&active.owner.identity, now).with_unknown(&active.owner.unknown_claims)
            }
        }
    }

    pub fn tokens(&self) -> Option<&ProviderTokens> {
        match self {
            Self::Session(session) => session.record().provider_tokens.as_ref(),
            Self::Client(client) => client.tokens.as_ref(),
            Self::Grant(_) => None,
        }
    }

    pub fn header_cache(&self) -> &HeaderCache {
        match self {
            Self::Session(session) => session.header_cache(),
            Self::Client(client) => &client.header_cache,
            Self::Grant(active) => &active.header_cache,
        }
    }

    pub fn session(&self) -> Option<&ActiveSession> {
        match self {
            Self::Session(session) => Some(session),
            Self::Client(_) | Self::Grant(_) => None,
        }
    }

    pub fn grant(&self) -> Option<&Grant> {
        match self {
            Self::Grant(active) => Some(&active.grant),
            Self::Session(_) | Self::Client(_) => None,
        }
    }

    /// Whether it came with a provider's token, which is still in the `Authorization` header.
    pub fn is_bearer_token(&self) -> bool {
        matches!(self, Self::Client(client) if matches!(client.credential, ApiCredential::Bearer(_)))
    }
}

pub struct Authenticator {
    sessions: Arc<Sessions>,
    keys: ApiKeys,
    tokens: BearerTokens,
    grants: Option<Arc<Grants>>,
    how_to_resume: String,
}

/// What the `Authorization`, `X-API-Key` and `X-Doorward-Token` headers come to.
enum HeaderCredential {
    Absent,
    Valid(Principal),
    /// It is wrong, or it is meant for the app.
    Unrecognized(Fault),
}

impl Authenticator {
    pub fn new(
        config: &Config,
        sessions: Arc<Sessions>,
        providers: Arc<Providers>,
        people: Arc<People>,
        grants: Option<Arc<Grants>>,
    ) -> Self {
        Self {
            sessions,
            keys: ApiKeys::new(config),
            tokens: BearerTokens::new(providers, people),
            grants,
            how_to_resume: GrantError::how_to_resume(config),
        }
    }

    /// `None` for a visitor. A valid key or token wins over the cookie. A grant's token that is
    /// not valid is an error. Any other credential is taken to be the app's own if there is a
    /// session, and is an error otherwise. Doorward's API keys and tokens are removed from `headers`.
    pub async fn identify(
        &self,
        headers: &mut HeaderMap,
        host: &Host,
        now: Time,
    ) -> Result<Option<Principal>, Fault> {
        let without_session = match self.header_credential(headers, now).await? {
            HeaderCredential::Valid(principal) => return Ok(Some(principal)),
            HeaderCredential::Unrecognized(fault) => Some(Box::new(fault)),
            HeaderCredential::Absent => None,
        };
        match (
            self.sessions.authenticate(headers, host, Usage::Request, now).await?,
            without_session,
        ) {
            (Some(session), _) => Ok(Some(Principal::Session(session))),
            (None, Some(fault)) => Err(*fault),
            (None, None) => Ok(None),
        }
    }

    /// The principal as it is now, some time after `identify` and perhaps under another config.
    pub async fn revalidate(
        &self,
        earlier: &Principal,
        usage: Usage,
        now: Time,
    ) -> Result<Principal, AccessError> {
        let client = match earlier {
            Principal::Session(session) => {
                return self.sessions.revalidate(session, usage).await.map(Principal::Session);
            }
            Principal::Grant(active) => {
                let grants = self
                    .grants
                    .as_ref()
                    .ok_or(AccessError::Ended("the config has no grants any more"))?;
                return grants.revalidate(active, now).await.map(Principal::Grant).map_err(
                    |error| match error {
                        GrantError::Invalid(cause) => AccessError::Ended(cause),
                        GrantError::Paused => {
                            AccessError::Ended("its grant is paused until its owner signs in")
                        }
                        GrantError::Unavailable(fault) => AccessError::Unavailable(fault),
                    },
                );
            }
            Principal::Client(client) => client,
        };
        let current = match &client.credential {
            ApiCredential::KeyHash(hash) => self
                .keys
                .with_hash(hash, now)
                .ok_or(AccessError::Ended("its API key was withdrawn or has expired"))?,
            ApiCredential::Bearer(token) => match self.tokens.verify(token.expose(), now).await {
                Ok(client) => client,
                Err(fault) if fault.status == StatusCode::UNAUTHORIZED => {
                    return Err(AccessError::Ended("its bearer token is no longer valid"));
                }
                Err(fault) => return Err(AccessError::Unavailable(fault)),
            },
        };
        Ok(Principal::Client(current))
    }

    async fn header_credential(
        &self,
        headers: &mut HeaderMap,
        now: Time,
    ) -> Result<HeaderCredential, Fault> {
        let has_authorization = headers.contains_key(header::AUTHORIZATION);
        if !has_authorization
            && !headers.contains_key(X_API_KEY)
            && !headers.contains_key(X_DOORWARD_TOKEN)
        {
            return Ok(HeaderCredential::Absent);
        }
        let (token, key) = (take_token(headers), self.keys.take_from(headers, now));
        if let Some(grants) = &self.grants
            && let Some(token) = token?
        {
            return self.grant_of(grants, &token, now).await.map(HeaderCredential::Valid);
        }
        // Where no such credential is configured, the header can only be the app's.
        if self.keys.is_empty() && !(has_authorization && self.tokens.are_accepted()) {
            return Ok(HeaderCredential::Absent);
        }
        if let Some(client) = key? {
            return Ok(HeaderCredential::Valid(Principal::Client(client)));
        }
        let token = single(headers, &header::AUTHORIZATION)?
            .and_then(|value| str::from_utf8(credentials_of(value.as_bytes(), "bearer")?).ok());
        let verified = match token {
            Some(token) => self.tokens.verify(token, now).await,
            None => Err(Fault::bad_credential()),
        };
        Ok(verified
            .map(Principal::Client)
            .map_or_else(HeaderCredential::Unrecognized, HeaderCredential::Valid))
    }

    async fn grant_of(
        &self,
        grants: &Grants,
        token: &Secret,
        now: Time,
    ) -> Result<Principal, Fault> {
        let token = Token::parse(token.expose()).ok_or_else(Fault::bad_credential)?;
        grants.authenticate(&token, now).await.map(Principal::Grant).map_err(|error| match error {
            GrantError::Invalid(cause) => {
                Fault::bad_credential().because(format!("a token was refused: {cause}"))
            }
            GrantError::Paused => Fault::bad_token(self.how_to_resume.clone()),
            GrantError::Unavailable(fault) => fault,
        })
    }
}
