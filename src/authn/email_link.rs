//! Signing in by proving that one reads the mail of an address.

use super::authentication::{Authentication, Method};
use super::mail_challenge::MailboxProof;
use crate::claims::Claims;
use crate::clock::Clock;
use crate::identity::Identity;

pub struct EmailLinks {
    provider: String,
    clock: Clock,
}

impl EmailLinks {
    pub fn new(provider: &str, clock: Clock) -> Self {
        Self { provider: provider.into(), clock }
    }

    /// The user is the address, even if an account has it. That account still has a say: it can
    /// be disabled, or ask for its second factor.
    pub fn sign_in(&self, MailboxProof { email, account }: MailboxProof) -> Authentication {
        let identity = Identity {
            provider: self.provider.clone(),
            subject: email.as_str().into(),
            claims: Claims::from_iter(
                ["sub", "email"].map(|name| (name.into(), email.as_str().into())),
            ),
            email: Some(email),
            signed_in: Some(self.clock.now()),
            ..Identity::default()
        };
        Authentication { account, ..Authentication::new(identity, Method::EmailLink) }
    }
}
