//! A session that has been opened, and what is kept with it between requests.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use http::{HeaderName, HeaderValue};

use super::Session;
use crate::clock::Time;
use crate::request::Origin;
use crate::secret::{Secret, digest, hmac_sha256};

/// What the app is told about an identity, made on its first request and kept with it.
#[derive(Default)]
pub struct HeaderCache {
    pub headers: OnceLock<Vec<(HeaderName, HeaderValue)>>,
    pub assertions: parking_lot::Mutex<Vec<Assertion>>,
}

pub struct Assertion {
    pub audience: Origin,
    pub roles: Vec<String>,
    pub renew_at: Time,
    pub token: HeaderValue,
}

/// An opened session.
pub struct ActiveSession {
    pub session: Session,
    /// Names the session in lists and logs. It is the ticket's hash, so it signs nobody in.
    pub key: String,
    pub user: String,
    pub header_cache: HeaderCache,
    pub(super) ticket: Secret,
    /// The length of the sealed form.
    pub(super) size: usize,
    /// Whether the browser should be given a cookie other than the one that it sent.
    pub(super) resend: bool,
    pub(super) cleared_at_version: AtomicU64,
    /// With a store: the hash of the record, whether an old secret sealed it, and when it was read.
    pub(super) version: String,
    pub(super) outdated: bool,
    pub(super) read_at: AtomicU64,
    pub(super) touched_at: AtomicU64,
    pub(super) rereading: tokio::sync::Mutex<()>,
    pub(super) regrouped: parking_lot::Mutex<Option<Arc<ActiveSession>>>,
}

impl ActiveSession {
    pub(super) fn new(ticket: Secret, session: Session, size: usize) -> Self {
        Self {
            key: Self::key_of(&ticket),
            version: String::new(),
            outdated: false,
            read_at: AtomicU64::new(0),
            touched_at: AtomicU64::new(0),
            rereading: Default::default(),
            regrouped: Default::default(),
            user: session.identity.user(),
            header_cache: HeaderCache::default(),
            resend: false,
            cleared_at_version: AtomicU64::new(0),
            session,
            ticket,
            size,
        }
    }

    pub(super) fn key_of(ticket: &Secret) -> String {
        digest(ticket.expose())[..22].into()
    }

    /// This session with other groups. The result is kept, and with it the headers made for it.
    pub fn with_groups(self: Arc<Self>, groups: &[String]) -> Arc<Self> {
        if self.session.identity.groups == groups {
            return self;
        }
        let mut kept = self.regrouped.lock();
        kept.take_if(|active| active.session.identity.groups != groups);
        let make = || {
            let mut session = self.session.clone();
            session.identity.groups = groups.into();
            Arc::new(Self {
                resend: self.resend,
                ..Self::new(self.ticket.clone(), session, self.size)
            })
        };
        kept.get_or_insert_with(make).clone()
    }

    /// Bytes that stay the same for this session, and that take both its cookie and `key` to know.
    pub fn derive(&self, key: &[u8]) -> [u8; 32] {
        hmac_sha256(key, self.ticket.expose().as_bytes())
    }

    /// An estimate of the memory that it takes: the cookie, the parsed session and the headers.
    pub(super) fn weight(&self) -> u32 {
        (1024 + 4 * self.size).try_into().unwrap_or(u32::MAX)
    }
}
