//! Who is calling: the credentials that come with each request.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use super::api_client::{ApiClient, ApiCredential};
use super::api_key::ApiKeys;
use super::bearer::BearerTokens;
use super::oauth::Providers;
use crate::clock::Time;
use crate::config::Config;
use crate::identity::Identity;
use crate::policy::Caller;
use crate::request::{Fault, Host, X_API_KEY, credentials_of, single};
use crate::session::{AccessError, ActiveSession, HeaderCache, ProviderTokens, Sessions, Usage};

#[derive(Clone)]
pub enum Principal {
    Session(ActiveSession),
    Client(Arc<ApiClient>),
}

impl Principal {
    pub fn identity(&self) -> &Identity {
        match self {
            Self::Session(session) => session.identity(),
            Self::Client(client) => &client.identity,
        }
    }

    pub fn user(&self) -> &str {
        match self {
            Self::Session(session) => session.user(),
            Self::Client(client) => &client.user,
        }
    }

    /// The principal as the rules see it.
    pub fn caller(&self, now: Time) -> Caller<'_> {
        match self {
            Self::Session(session) => session.caller(now),
            Self::Client(client) => Caller::new(&client.identity, now),
        }
    }

    pub fn tokens(&self) -> Option<&ProviderTokens> {
        match self {
            Self::Session(session) => session.record().grant.as_ref(),
            Self::Client(client) => client.tokens.as_ref(),
        }
    }

    pub fn header_cache(&self) -> &HeaderCache {
        match self {
            Self::Session(session) => session.header_cache(),
            Self::Client(client) => &client.header_cache,
        }
    }

    pub fn session(&self) -> Option<&ActiveSession> {
        match self {
            Self::Session(session) => Some(session),
            Self::Client(_) => None,
        }
    }
}

pub struct Authenticator {
    sessions: Arc<Sessions>,
    keys: ApiKeys,
    tokens: BearerTokens,
}

/// What the `Authorization` and `X-API-Key` headers come to.
enum HeaderCredential {
    Absent,
    Valid(Arc<ApiClient>),
    /// It is wrong, or it is meant for the app.
    Unrecognized(Fault),
}

impl Authenticator {
    pub fn new(config: &Config, sessions: Arc<Sessions>, providers: Arc<Providers>) -> Self {
        Self { sessions, keys: ApiKeys::new(config), tokens: BearerTokens::new(providers) }
    }

    /// `None` for a visitor. A valid key or token wins over the cookie. Any other is taken to be
    /// the app's own if there is a session, and is an error otherwise. Doorward's API keys are
    /// removed from `headers`.
    pub async fn identify(
        &self,
        headers: &mut HeaderMap,
        host: &Host,
        now: Time,
    ) -> Result<Option<Principal>, Fault> {
        let without_session = match self.header_credential(headers, now).await? {
            HeaderCredential::Valid(client) => return Ok(Some(Principal::Client(client))),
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
            Principal::Client(client) => client,
        };
        let current = match &client.credential {
            ApiCredential::KeyHash(hash) => {
                self.keys.with_hash(hash).ok_or(AccessError::Ended("its API key was withdrawn"))?
            }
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
        if !has_authorization && !headers.contains_key(X_API_KEY) {
            return Ok(HeaderCredential::Absent);
        }
        let key = self.keys.take_from(headers);
        // Where no such credential is configured, the header can only be the app's.
        if self.keys.is_empty() && !(has_authorization && self.tokens.are_accepted()) {
            return Ok(HeaderCredential::Absent);
        }
        if let Some(client) = key? {
            return Ok(HeaderCredential::Valid(client));
        }
        let token = single(headers, &header::AUTHORIZATION)?
            .and_then(|value| str::from_utf8(credentials_of(value.as_bytes(), "bearer")?).ok());
        let verified = match token {
            Some(token) => self.tokens.verify(token, now).await,
            None => Err(Fault::bad_credential()),
        };
        Ok(verified.map_or_else(HeaderCredential::Unrecognized, HeaderCredential::Valid))
    }
}
