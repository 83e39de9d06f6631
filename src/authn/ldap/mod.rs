//! Signing in with the password of an LDAP directory, and reading the user again later.

mod connection;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::StatusCode;
use tokio::sync::Semaphore;

use super::authentication::{Authentication, Method};
use crate::attempt_limits::AuthnError;
use crate::attempt_limits::{Limit, RateLimiter};
use crate::claims::standard_claims;
use crate::clock::Clock;
use crate::config::{Config, LdapConfig};
use crate::identity::{Email, Identity};
use crate::request::{Fault, RequestInfo};
use crate::secret::Secret;
use crate::session::{ClaimSources, ProviderTokens, Refresh, RefreshOutcome, Session};
use connection::{Connection, Entry};

/// For all the steps of one sign-in or refresh.
const DEADLINE: Duration = Duration::from_secs(10);
static CONNECTIONS: Semaphore = Semaphore::const_new(32);

pub struct Directory {
    pub id: String,
    config: Arc<LdapConfig>,
    clock: Clock,
}

impl Directory {
    /// `None` without an `ldap` provider.
    pub fn new(config: &Config, clock: &Clock) -> Option<Self> {
        config.ldap().map(|(id, ldap)| Self {
            id: id.into(),
            config: ldap.clone(),
            clock: clock.clone(),
        })
    }

    /// For `check --online`.
    pub async fn probe(&self) -> Result<(), String> {
        self.ask(async { Connection::open(&self.config).await?.read_base().await }).await
    }

    /// Also returns all of the user's addresses.
    pub(super) async fn verify(
        &self,
        login: &str,
        password: &Secret,
        limiter: &RateLimiter,
        request: &RequestInfo,
    ) -> Result<(Authentication, Vec<Email>), AuthnError> {
        let unavailable = |cause: String| {
            AuthnError::Fault(Fault::unavailable(format!("provider {}: {cause}", self.id)))
        };
        let steps = async {
            let mut connection = Connection::open(&self.config).await?;
            let Some(entry) = connection.user(login).await? else {
                return Ok(Err(AuthnError::Rejected));
            };
            // The server decides which spellings lead to an entry, so the entry has limits too.
            let user = format!("{}:{}", self.id, entry.subject);
            let check = async {
                let is_right = connection
                    .is_password_of(&entry, password.expose())
                    .await
                    .map_err(unavailable)?;
                is_right.then_some(()).ok_or(AuthnError::Rejected)
            };
            let [_, limits @ ..] = Limit::passwords(&user, request.client);
            match limiter.count_rejection(&limits, request, Some(&user), check).await {
                Ok(()) => {}
                // A 429 under a spelling that nobody has tried yet would show that the entry exists.
                Err(AuthnError::Fault(fault)) if fault.status == StatusCode::TOO_MANY_REQUESTS => {
                    return Ok(Err(AuthnError::Rejected));
                }
                Err(error) => return Ok(Err(error)),
            }
            connection.bind_for_searching().await?;
            let groups = connection.groups_of(&entry).await?;
            let tokens = Some(self.tokens(Secret::new(login), 0));
            let (emails, identity) = (entry.emails.clone(), self.identity(entry, groups));
            Ok(Ok((
                Authentication { tokens, ..Authentication::new(identity, Method::Password) },
                emails,
            )))
        };
        self.ask(steps).await.map_err(unavailable)?
    }

    /// Finds the user again by the name that they signed in with, so that `user_filter` still applies.
    pub async fn refresh(&self, mut session: Session) -> RefreshOutcome {
        let Some(Refresh { token: login, generation, .. }) = session.refresh().cloned() else {
            return RefreshOutcome::Ended("it has no login to look up".into());
        };
        let steps = async {
            let mut connection = Connection::open(&self.config).await?;
            match connection
                .user(login.expose())
                .await?
                .filter(|entry| entry.subject == session.identity.subject)
            {
                Some(entry) => Ok(Some((connection.groups_of(&entry).await?, entry))),
                None => Ok(None),
            }
        };
        match self.ask(steps).await {
            Ok(Some((groups, mut entry))) => {
                // The session keeps its address for as long as the entry has it.
                entry.emails.sort_by_key(|email| Some(email) != session.identity.email.as_ref());
                let Identity { signed_in, mfa, .. } = session.identity;
                let identity = Identity { signed_in, mfa, ..self.identity(entry, groups) };
                // A local account with the new address may be disabled, or ask for its second factor.
                if identity.email != session.identity.email {
                    return RefreshOutcome::Ended("the user's address has changed".into());
                }
                session.identity = identity;
                session.provider_tokens = Some(self.tokens(login, generation + 1));
                RefreshOutcome::Renewed(session)
            }
            Ok(None) => RefreshOutcome::Ended("the directory no longer has this user".into()),
            Err(cause) => RefreshOutcome::Failed(cause.into()),
        }
    }

    async fn ask<T>(&self, steps: impl Future<Output = Result<T, String>>) -> Result<T, String> {
        let in_turn = async {
            let _turn = CONNECTIONS.acquire().await;
            // ldap3 panics on some malformed answers.
            AssertUnwindSafe(steps)
                .catch_unwind()
                .await
                .unwrap_or_else(|_| Err("the answer is malformed".into()))
        };
        tokio::time::timeout(DEADLINE, in_turn)
            .await
            .unwrap_or_else(|_| Err("no answer within 10 seconds".into()))
    }

    fn identity(&self, entry: Entry, groups: Vec<String>) -> Identity {
        let Entry { subject, username, emails, name, .. } = entry;
        let email = emails.into_iter().next();
        let claims = standard_claims(
            &subject,
            email.as_ref().map(Email::as_str),
            name.as_deref(),
            username.as_deref(),
        );
        Identity {
            provider: self.id.clone(),
            subject,
            email,
            name,
            username,
            groups,
            claims,
            signed_in: Some(self.clock.now()),
            mfa: false,
        }
    }

    /// The login stands where an OAuth provider's refresh token would.
    fn tokens(&self, login: Secret, generation: u32) -> ProviderTokens {
        let due = self.clock.now() + self.config.refresh_interval;
        ProviderTokens {
            provider: self.id.clone(),
            fingerprint: Some(self.config.fingerprint()),
            refresh: Some(Refresh {
                token: login,
                due,
                valid_until: due,
                generation,
                sources: ClaimSources::default(),
            }),
            ..ProviderTokens::default()
        }
    }
}
