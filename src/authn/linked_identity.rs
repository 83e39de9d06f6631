//! Identities at OAuth providers as further ways into a local account. Only its owner makes a
//! link; a matching address never does.

use std::sync::Arc;
use std::time::Duration;

use super::authentication::Authentication;
use super::local::{LocalAccounts, step_sealer};
use crate::config::Config;
use crate::people::accounts::{Account, Link};
use crate::people::{Binding, People, Person, Since};
use crate::request::Fault;
use crate::seal::Sealer;
use crate::session::{ProviderTokens, SignInMethod};

const TIME_TO_CONFIRM: Duration = Duration::from_secs(600);

pub struct LinkedIdentities {
    local: Arc<LocalAccounts>,
    sealer: Sealer,
}

impl LinkedIdentities {
    pub fn new(config: &Config, local: Arc<LocalAccounts>) -> Self {
        Self { local, sealer: step_sealer(config) }
    }

    /// Turns a sign-in at a provider into one to the account that it is linked to. An identity
    /// that is not linked stays a user of its own.
    pub async fn resolve(
        &self,
        outside: Authentication,
        people: &People,
    ) -> Result<Authentication, Fault> {
        let identity = &outside.identity;
        let Some(account) = self.local.accounts.by_link(&self.person_of(&outside)?).await? else {
            return Ok(outside);
        };
        self.note_profile(&outside, people).await?;
        let mut linked = self.local.authenticated(account, outside.methods[0]);
        linked.identity.signed_in = identity.signed_in;
        linked.other_addresses.extend(identity.email.clone());
        // The session is checked against the account and never refreshed, so it needs no tokens.
        // The provider's names for the user and its session let a back-channel logout end it.
        linked.tokens = outside.tokens.map(
            |ProviderTokens { provider, issuer, fingerprint, sub, sid, .. }| ProviderTokens {
                provider,
                issuer,
                fingerprint,
                sub,
                sid,
                ..ProviderTokens::default()
            },
        );
        Ok(linked)
    }

    /// A block on the identity's own address finds its account by this record.
    pub async fn note_profile(
        &self,
        outside: &Authentication,
        people: &People,
    ) -> Result<(), Fault> {
        let binding = Binding {
            addresses: outside.identity.email.iter().cloned().collect(),
            ..Binding::new(self.person_of(outside)?, Since::Now)
        };
        Ok(people.note_profile(&binding, &outside.identity, Some(self.local.clock.now())).await?)
    }

    /// The link that a sign-in at a provider would make, and a token with which the session that
    /// asked for it can confirm it.
    pub fn propose(
        &self,
        outside: &Authentication,
        session_key: &str,
    ) -> Result<(Link, String), Fault> {
        let link = Link { identity: self.person_of(outside)?, label: outside.identity.label() };
        let expires = self.local.clock.now() + TIME_TO_CONFIRM;
        let token = self.sealer.seal(&format!("link {session_key}"), &link, expires);
        Ok((link, token))
    }

    /// `None` if the token has expired, or was made for another session.
    pub fn proposed_in(&self, token: &str, session_key: &str) -> Option<Link> {
        let link =
            self.sealer.open(&format!("link {session_key}"), token, self.local.clock.now())?.value;
        self.is_current(&link).then_some(link)
    }

    /// The links of an account at the issuers that its providers have now.
    pub async fn of(&self, account: &Account) -> Result<Vec<Link>, Fault> {
        let mut links = self.local.accounts.links(&account.id).await?;
        links.retain(|link| self.is_current(link));
        Ok(links)
    }

    fn is_current(&self, link: &Link) -> bool {
        let provider = self.local.linkable.get(&link.identity.provider);
        provider.is_some_and(|provider| provider.issuer() == link.identity.issuer)
    }

    fn person_of(&self, outside: &Authentication) -> Result<Person, Fault> {
        let provider = self.local.linkable.get(&outside.identity.provider);
        let provider: &dyn SignInMethod = &**provider.ok_or_else(Fault::not_found)?;
        Ok(provider.person(&outside.identity.subject))
    }
}
