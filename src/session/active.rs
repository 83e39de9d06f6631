//! A session that has passed validation.

use std::sync::Arc;

use super::header_cache::HeaderCache;
use super::opened::{CurrentIdentity, OpenedSession, key_of};
use super::record::Session;
use crate::claims::UnknownClaims;
use crate::clock::Time;
use crate::identity::Identity;
use crate::policy::{Assurance, Caller};
use crate::secret::hmac_sha256;

/// Proof that a session was valid a moment ago. Only `Sessions::validate` makes one.
#[derive(Clone)]
pub struct ActiveSession {
    pub(super) opened: Arc<OpenedSession>,
    pub(super) current: Option<Arc<CurrentIdentity>>,
    pub(super) needs_new_cookie: bool,
}

impl ActiveSession {
    /// With the groups that the person has now.
    pub fn identity(&self) -> &Identity {
        match &self.current {
            Some(current) => &current.identity,
            None => &self.opened.record.identity,
        }
    }

    /// The session as the rules see it.
    pub fn caller(&self, now: Time) -> Caller<'_> {
        Caller::new(self.identity(), now).with_unknown(self.unknown_claims())
    }

    pub fn unknown_claims(&self) -> &UnknownClaims {
        &self.opened.claim_gaps.unknown
    }

    pub fn header_cache(&self) -> &HeaderCache {
        match &self.current {
            Some(current) => &current.header_cache,
            None => &self.opened.header_cache,
        }
    }

    /// The session as it is stored.
    pub fn record(&self) -> &Session {
        &self.opened.record
    }

    /// Names the session in lists. It signs nobody in.
    pub fn key(&self) -> &str {
        &self.opened.key
    }

    /// The key of the session that the cookie was made for. A host's cookie can lead to a later one.
    pub fn key_of_cookie(&self) -> String {
        key_of(&self.opened.ticket)
    }

    /// What the sign-in that this cookie is from was asked to prove, whether or not it did.
    pub fn asked(&self) -> Assurance {
        match self.opened.own_strength() {
            Some(_) => Assurance::default(),
            None => self.opened.record.asked,
        }
    }

    pub fn user(&self) -> &str {
        &self.opened.user
    }

    /// Whether the answer should carry `Sessions::cookie_update`.
    pub fn needs_new_cookie(&self) -> bool {
        self.needs_new_cookie
    }

    /// Bytes that stay the same for this session, and that take both its cookie and `key` to know.
    pub fn derive(&self, key: &[u8]) -> [u8; 32] {
        hmac_sha256(key, self.opened.ticket.expose().as_bytes())
    }
}
