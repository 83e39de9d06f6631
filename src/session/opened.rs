//! A session that has been decrypted, and is cached between requests. It may have ended since.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use super::header_cache::HeaderCache;
use super::hosts::hands_over_to;
use super::method::SignInMethods;
use super::record::Session;
use crate::clock::Time;
use crate::config::Config;
use crate::identity::Identity;
use crate::people::{Binding, ClaimGaps, KeptClaims, StandingCache, Strength};
use crate::request::Host;
use crate::secret::{Secret, digest};

pub struct OpenedSession {
    pub record: Session,
    /// Names the session in lists and logs. It is the hash of a ticket, so it signs nobody in.
    pub key: String,
    pub user: String,
    /// The random value that only the browser's cookie holds.
    pub ticket: Secret,
    /// The config under which it was opened. Under another one it is opened again.
    pub config: Arc<Config>,
    /// Whether that config still has its provider, and for a host's own cookie its host.
    pub is_configured: bool,
    pub claim_gaps: ClaimGaps,
    pub backing: Backing,
    /// The length of the sealed form.
    pub size: usize,
    pub header_cache: HeaderCache,
    /// The version of the revocation list in which it was last looked for and not found.
    pub not_revoked_at_version: AtomicU64,
    /// Whether a request has to ask `people`. Without `accounts`, most need not.
    pub asks_people: bool,
    pub binding: OnceLock<Binding>,
    /// `None` if the record's identity is right as it is.
    pub standing: StandingCache<Option<Arc<CurrentIdentity>>>,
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
    pub host_cookie: Option<HostCookie>,
    /// For a host's cookie that leads to a later session than the one it was made for.
    pub own_sign_in: Option<Box<OwnSignIn>>,
    /// The hash of the sealed record.
    pub version: String,
    /// Whether a secret other than the first sealed the record.
    pub has_old_secret: bool,
    pub read_at: AtomicU64,
    pub touched_at: AtomicU64,
    /// Held during a read, so that requests that come together share it.
    pub reading: tokio::sync::Mutex<()>,
}

/// How strong the sign-in was that a host's cookie was made for, and which claims its session kept.
pub struct OwnSignIn {
    pub strength: Strength,
    pub kept: Option<KeptClaims>,
}

/// The cookie of a host that the session cookie does not reach.
#[derive(Clone)]
pub struct HostCookie {
    pub host: String,
    pub expires: Time,
    /// Whether a secret other than the first sealed it.
    pub has_old_secret: bool,
}

/// A session's identity as it is now, with groups that no cookie or record holds.
pub struct CurrentIdentity {
    pub identity: Identity,
    pub header_cache: HeaderCache,
}

pub fn key_of(ticket: &Secret) -> String {
    digest(ticket.expose())[..22].into()
}

impl Backing {
    fn in_store(&self) -> Option<&InStore> {
        match self {
            Self::Store(backing) => Some(backing),
            Self::Cookie(_) => None,
        }
    }
}

impl OpenedSession {
    pub fn new(
        methods: &SignInMethods,
        (key, ticket): (String, Secret),
        record: Session,
        size: usize,
        backing: Backing,
    ) -> Arc<Self> {
        let config = &methods.config;
        let method = methods.of(&record);
        let gaps = |kept, claims| {
            method.map_or_else(ClaimGaps::default, |method| method.claim_gaps(config, kept, claims))
        };
        let mut claim_gaps = gaps(record.kept_claims(), &record.identity.claims);
        let own_sign_in = backing.in_store().and_then(|stored| stored.own_sign_in.as_ref());
        if let Some(own) = own_sign_in {
            let own_unknown = gaps(own.kept.as_ref(), &own.strength.claims).unknown.names;
            let unknown = &mut claim_gaps.unknown.names;
            unknown.retain(|name| !Strength::is_read_by(name));
            unknown.extend(own_unknown.into_iter().filter(|name| Strength::is_read_by(name)));
        }
        let host_cookie = backing.in_store().and_then(|stored| stored.host_cookie.as_ref());
        Arc::new(Self {
            is_configured: method.is_some()
                && host_cookie.is_none_or(|cookie| hands_over_to(config, &cookie.host)),
            asks_people: config.accounts.is_some()
                || record.account.is_some()
                || own_sign_in.is_some(),
            claim_gaps,
            user: record.identity.user(),
            config: config.clone(),
            header_cache: HeaderCache::default(),
            not_revoked_at_version: AtomicU64::new(0),
            binding: OnceLock::new(),
            standing: StandingCache::default(),
            key,
            record,
            ticket,
            backing,
            size,
        })
    }

    pub fn in_store(&self) -> Option<&InStore> {
        self.backing.in_store()
    }

    pub fn host_cookie(&self) -> Option<&HostCookie> {
        self.in_store()?.host_cookie.as_ref()
    }

    /// See [`InStore::own_sign_in`].
    pub fn own_strength(&self) -> Option<&Strength> {
        Some(&self.in_store()?.own_sign_in.as_ref()?.strength)
    }

    pub fn is_good_on(&self, host: &Host) -> bool {
        self.host_cookie().is_none_or(|cookie| cookie.host == host.name())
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
