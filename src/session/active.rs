//! A session that has passed validation.

use std::sync::Arc;

use super::header_cache::HeaderCache;
use super::opened::{AccountIdentity, OpenedSession};
use super::record::Session;
use crate::claims::UnknownClaims;
use crate::clock::Time;
use crate::identity::Identity;
use crate::policy::Caller;
use crate::secret::hmac_sha256;

/// Proof that a session was valid a moment ago. Only `Sessions::validate` makes one.
#[derive(Clone)]
pub struct ActiveSession {
    pub(super) opened: Arc<OpenedSession>,
    pub(super) from_account: Option<Arc<AccountIdentity>>,
    pub(super) needs_new_cookie: bool,
}

impl ActiveSession {
    /// For a local account, this has the account's current groups.
    pub fn identity(&self) -> &Identity {
        match &self.from_account {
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
        match &self.from_account {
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
