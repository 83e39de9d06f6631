//! A session that has been decrypted, and is cached between requests. It may have ended since.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::header_cache::HeaderCache;
use super::hosts::hands_over_to;
use super::kept_claims::ClaimGaps;
use super::record::Session;
use crate::clock::Time;
use crate::config::Config;
use crate::identity::Identity;
use crate::request::Host;
use crate::secret::{Secret, digest};

pub struct OpenedSession {
    pub record: Session,
    /// Names the session in lists and logs. It is the ticket's hash, so it signs nobody in.
    pub key: String,
    pub user: String,
    /// The random value that only the browser's cookie holds.
    pub ticket: Secret,
    /// The config under which it was opened. Under another one it is opened again.
    pub config: Arc<Config>,
    /// [`Session::is_configured`] under that config.
    pub is_configured: bool,
    pub claim_gaps: ClaimGaps,
    pub backing: Backing,
    /// The length of the sealed form.
    pub size: usize,
    pub header_cache: HeaderCache,
    /// The version of the revocation list in which it was last looked for and not found.
    pub not_revoked_at_version: AtomicU64,
    pub with_account_groups: Mutex<Option<Arc<AccountIdentity>>>,
}

/// Where the session came from, and what that backend needs to know about it.
pub enum Backing {
    Cookie(InCookie),
    Store(InStore),
}

#[derive(Clone)]
pub struct InCookie {
    /// Names the secret and the cookie name that the browser's cookie was sealed for.
    pub sealed_for: String,
    /// Whether the browser's cookie has an old secret or spent tokens.
    pub is_outdated: bool,
}

#[derive(Default)]
pub struct InStore {
    /// The cookie's value: the ticket, a host's own cookie, or a cookie session from before the move to the store.
    pub cookie: String,
    /// For a host's own cookie, that host.
    pub only_on: Option<String>,
    /// The hash of the sealed record.
    pub version: String,
    /// Whether a secret other than the first sealed the record.
    pub has_old_secret: bool,
    pub read_at: AtomicU64,
    pub touched_at: AtomicU64,
    /// Held during a read, so that requests that come together share it.
    pub reading: tokio::sync::Mutex<()>,
}

/// A session's identity with the groups that its account has now, which no cookie or record holds.
pub struct AccountIdentity {
    pub identity: Identity,
    pub header_cache: HeaderCache,
}

pub fn key_of(ticket: &Secret) -> String {
    digest(ticket.expose())[..22].into()
}

impl Backing {
    fn only_on(&self) -> Option<&str> {
        match self {
            Self::Store(backing) => backing.only_on.as_deref(),
            Self::Cookie(_) => None,
        }
    }
}

impl OpenedSession {
    pub fn new(
        config: &Arc<Config>,
        ticket: Secret,
        record: Session,
        size: usize,
        backing: Backing,
    ) -> Arc<Self> {
        let claim_gaps = record.provider(config).map_or_else(ClaimGaps::default, |provider| {
            let kept = record.provider_tokens.as_ref().and_then(|tokens| tokens.kept.as_ref());
            ClaimGaps::between(config, provider, kept, &record.identity.claims)
        });
        Arc::new(Self {
            is_configured: record.is_configured(config)
                && backing.only_on().is_none_or(|host| hands_over_to(config, host)),
            claim_gaps,
            key: key_of(&ticket),
            user: record.identity.user(),
            config: config.clone(),
            header_cache: HeaderCache::default(),
            not_revoked_at_version: AtomicU64::new(0),
            with_account_groups: Mutex::default(),
            record,
            ticket,
            backing,
            size,
        })
    }

    pub fn is_good_on(&self, host: &Host) -> bool {
        self.backing.only_on().is_none_or(|own| own == host.name())
    }

    pub fn refresh_is_due(&self, now: Time) -> bool {
        self.record
            .refresh()
            .is_some_and(|refresh| refresh.due <= now || self.claim_gaps.refresh_may_help)
    }

    /// An estimate of the memory that it takes: the cookie, the parsed session and the headers.
    pub fn weight(&self) -> u32 {
        (1024 + 4 * self.size).try_into().unwrap_or(u32::MAX)
    }
}
