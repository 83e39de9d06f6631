//! Signing in by proving that one reads the mail of an address.

use std::sync::Arc;

use super::authentication::{Authentication, Method};
use super::mail_challenge::MailboxProof;
use crate::claims::Claims;
use crate::clock::Clock;
use crate::config::EmailLinkConfig;
use crate::email::Email;
use crate::identity::Identity;
use crate::people::AccountTie;
use crate::session::{Entrance, Session, SignInMethod};

pub struct EmailLinks {
    provider: String,
    config: Arc<EmailLinkConfig>,
    clock: Clock,
}

impl EmailLinks {
    pub fn new(provider: &str, config: Arc<EmailLinkConfig>, clock: &Clock) -> Self {
        Self { provider: provider.into(), config, clock: clock.clone() }
    }

    /// The user is the address, even if an account has it. That account still has a say: it can
    /// be disabled, or ask for its second factor.
    pub fn sign_in(
        &self,
        MailboxProof { email, with_a_say, generation, .. }: MailboxProof,
    ) -> Authentication {
        let identity = Identity {
            provider: self.provider.clone(),
            subject: email.key(),
            claims: Claims::from_iter(
                ["sub", "email"].map(|name| (name.into(), email.key().into())),
            ),
            email: Some(email),
            signed_in: Some(self.clock.now()),
            ..Identity::default()
        };
        Authentication {
            accounts: with_a_say,
            generation: Some(generation),
            ..Authentication::new(identity, Method::EmailLink)
        }
    }
}

impl SignInMethod for EmailLinks {
    fn id(&self) -> &str {
        &self.provider
    }

    fn issuer(&self) -> &str {
        "email link"
    }

    fn entrance(&self) -> Entrance {
        Entrance::Form("email_link")
    }

    /// Taking an address off the list ends its sessions.
    fn recognizes(&self, session: &Session) -> bool {
        let Identity { email, subject, .. } = &session.identity;
        session.provider_tokens.is_none()
            && email.as_ref().is_some_and(|email| email.is(subject) && self.config.admits(email))
    }

    fn account_tie(&self) -> AccountTie {
        AccountTie::ByAddress
    }

    fn subject_at(&self, address: &Email) -> Option<String> {
        Some(address.key())
    }

    fn can_be_asked_about(&self, session: &Session) -> bool {
        session.account.is_some()
    }
}
