//! Identities at OAuth providers as further ways into a local account. Only its owner makes a
//! link; a matching address never does.

use std::time::Duration;

use super::authentication::Authentication;
use super::local::{LocalAccounts, step_sealer};
use crate::config::Config;
use crate::people::accounts::Link;
use crate::request::Fault;
use crate::seal::Sealer;
use crate::session::ProviderTokens;

const TIME_TO_CONFIRM: Duration = Duration::from_secs(600);

pub struct LinkedIdentities {
    local: LocalAccounts,
    sealer: Sealer,
}

impl LinkedIdentities {
    pub fn new(config: &Config, local: LocalAccounts) -> Self {
        Self { local, sealer: step_sealer(config) }
    }

    /// Turns a sign-in at a provider into one to the account that it is linked to. An identity
    /// that is not linked stays a user of its own.
    pub async fn resolve(&self, outside: Authentication) -> Result<Authentication, Fault> {
        let identity = &outside.identity;
        let Some(account) =
            self.local.accounts.by_link(&identity.provider, &identity.subject).await?
        else {
            return Ok(outside);
        };
        let mut linked = self.local.authenticated(account, outside.methods[0]);
        linked.identity.signed_in = identity.signed_in;
        // The session is checked against the account and never refreshed, so it needs no tokens.
        // The provider's names for the user and its session let a back-channel logout end it.
        linked.tokens =
            outside.tokens.map(|ProviderTokens { provider, fingerprint, sub, sid, .. }| {
                ProviderTokens { provider, fingerprint, sub, sid, ..ProviderTokens::default() }
            });
        Ok(linked)
    }

    /// The link that a sign-in at a provider would make, and a token with which the session that
    /// asked for it can confirm it.
    pub fn propose(&self, outside: &Authentication, session_key: &str) -> (Link, String) {
        let identity = &outside.identity;
        let link = Link {
            provider: identity.provider.clone(),
            subject: identity.subject.clone(),
            label: identity.label(),
        };
        let expires = self.local.clock.now() + TIME_TO_CONFIRM;
        let token = self.sealer.seal(&format!("link {session_key}"), &link, expires);
        (link, token)
    }

    /// `None` if the token has expired, or was made for another session.
    pub fn proposed_in(&self, token: &str, session_key: &str) -> Option<Link> {
        Some(self.sealer.open(&format!("link {session_key}"), token, self.local.clock.now())?.value)
    }
}
