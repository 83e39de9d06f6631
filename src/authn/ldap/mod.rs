//! Signing in with the password of an LDAP directory, and reading the user again later.

mod connection;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use http::StatusCode;
use tokio::sync::Semaphore;

use super::authentication::{Authentication, Method};
use crate::attempt_limits::AuthnError;
use crate::attempt_limits::{Limit, RateLimiter};
use crate::claims::standard_claims;
use crate::clock::Clock;
use crate::config::LdapConfig;
use crate::identity::Identity;
use crate::people::AccountTie;
use crate::people::accounts::Account;
use crate::request::{Fault, RequestInfo};
use crate::secret::Secret;
use crate::session::{
    ClaimSources, Entrance, ProviderTokens, Refresh, RefreshOutcome, Session, SignInMethod,
};
use connection::{Connection, Entry};

/// For all the steps of one sign-in or refresh.
const DEADLINE: Duration = Duration::from_secs(10);
static CONNECTIONS: Semaphore = Semaphore::const_new(32);

pub struct Directory {
    pub id: String,
    pub config: Arc<LdapConfig>,
    fingerprint: String,
    clock: Clock,
}

impl Directory {
    pub fn new(id: &str, config: Arc<LdapConfig>, clock: &Clock) -> Self {
        Self { id: id.into(), fingerprint: config.fingerprint(), config, clock: clock.clone() }
    }

    pub(super) async fn verify(
        &self,
        login: &str,
        password: &Secret,
        limiter: &RateLimiter,
        request: &RequestInfo,
    ) -> Result<Authentication, AuthnError> {
        let unavailable = |cause| self.unavailable(cause);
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
            Ok(Ok(self.authenticated(login, entry, groups, Method::Password)))
        };
        self.ask(steps).await.map_err(unavailable)?
    }

    /// For a user who has just shown a passkey of `account`. It works only while the directory has them.
    pub(super) async fn sign_in_by_passkey(
        &self,
        account: Account,
    ) -> Result<Authentication, AuthnError> {
        let (Some(login), Some(subject)) = (&account.username, &account.directory_subject) else {
            return Err(AuthnError::Rejected);
        };
        let found =
            self.find_again(login, subject).await.map_err(|cause| self.unavailable(cause))?;
        let (entry, groups) = found.ok_or(AuthnError::Rejected)?;
        let authentication = self.authenticated(login, entry, groups, Method::Passkey);
        Ok(Authentication {
            passed: vec![account.id.clone()],
            accounts: vec![account],
            ..authentication
        })
    }

    /// Finds a user and their groups by the name that they signed in with, so that `user_filter` still applies.
    async fn find_again(
        &self,
        login: &str,
        subject: &str,
    ) -> Result<Option<(Entry, Vec<String>)>, String> {
        let steps = async {
            let mut connection = Connection::open(&self.config).await?;
            let Some(entry) =
                connection.user(login).await?.filter(|entry| entry.subject == subject)
            else {
                return Ok(None);
            };
            let groups = connection.groups_of(&entry).await?;
            Ok(Some((entry, groups)))
        };
        self.ask(steps).await
    }

    fn unavailable(&self, cause: String) -> AuthnError {
        AuthnError::Fault(Fault::unavailable(format!("provider {}: {cause}", self.id)))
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

    fn authenticated(
        &self,
        login: &str,
        entry: Entry,
        groups: Vec<String>,
        method: Method,
    ) -> Authentication {
        let Entry { subject, usernames, emails, name, .. } = entry;
        let username = usernames.into_iter().next();
        let mut emails = emails.into_iter();
        let email = emails.next();
        let identity = Identity {
            claims: standard_claims(&subject, email.as_ref(), name.as_deref(), username.as_deref()),
            provider: self.id.clone(),
            signed_in: Some(self.clock.now()),
            mfa: false,
            subject,
            email,
            name,
            username,
            groups,
        };
        Authentication {
            other_addresses: emails.collect(),
            tokens: Some(self.tokens(Secret::new(login), 0)),
            ..Authentication::new(identity, method)
        }
    }

    /// The login stands where an OAuth provider's refresh token would.
    fn tokens(&self, login: Secret, count: u32) -> ProviderTokens {
        let due = self.clock.now() + self.config.refresh_interval;
        ProviderTokens {
            provider: self.id.clone(),
            fingerprint: Some(self.fingerprint.clone()),
            refresh: Some(Refresh {
                token: login,
                due,
                valid_until: due,
                count,
                sources: ClaimSources::default(),
            }),
            ..ProviderTokens::default()
        }
    }
}

#[async_trait]
impl SignInMethod for Directory {
    fn id(&self) -> &str {
        &self.id
    }

    fn issuer(&self) -> &str {
        &self.fingerprint
    }

    fn entrance(&self) -> Entrance {
        Entrance::PasswordForm
    }

    fn recognizes(&self, session: &Session) -> bool {
        let tokens = session.provider_tokens.as_ref();
        tokens.is_some_and(|tokens| tokens.fingerprint.as_ref() == Some(&self.fingerprint))
    }

    /// The user is the directory's, even if a local account has one of their addresses.
    fn account_tie(&self) -> AccountTie {
        AccountTie::ByAddressWithOwnFactors
    }

    fn can_be_asked_about(&self, _: &Session) -> bool {
        true
    }

    fn outage_grace(&self) -> Duration {
        self.config.outage_grace
    }

    async fn refresh(&self, session: Session) -> RefreshOutcome {
        let Some(Refresh { token: login, count, .. }) = session.refresh().cloned() else {
            return RefreshOutcome::Ended("it has no login to look up".into());
        };
        let before = &session.identity;
        let (mut entry, groups) = match self.find_again(login.expose(), &before.subject).await {
            Ok(Some(found)) => found,
            Ok(None) => {
                return RefreshOutcome::Ended("the directory no longer has this user".into());
            }
            Err(cause) => return RefreshOutcome::Failed(cause.into()),
        };
        // The server may list values in any order. The session keeps its own for as long as the entry has them.
        entry.emails.sort_by_key(|email| Some(email) != before.email.as_ref());
        entry.usernames.sort_by_key(|name| Some(name) != before.username.as_ref());
        let found = self.authenticated(login.expose(), entry, groups, Method::Password);
        if found.identity.email != before.email {
            return RefreshOutcome::Ended("the user's address has changed".into());
        }
        RefreshOutcome::Renewed(Session {
            identity: Identity { signed_in: before.signed_in, mfa: before.mfa, ..found.identity },
            other_addresses: found.other_addresses,
            provider_tokens: Some(self.tokens(login, count + 1)),
            ..session
        })
    }

    async fn probe(&self) -> Option<Result<(), String>> {
        Some(self.ask(async { Connection::open(&self.config).await?.read_base().await }).await)
    }
}
