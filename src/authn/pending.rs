//! A sign-in that waits for a second factor. Until it is done there is no session, only a sealed
//! cookie that says how far the sign-in has come.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};

use super::authentication::{Authentication, Method};
use super::local::step_sealer;
use crate::clock::Clock;
use crate::config::Config;
use crate::identity::Identity;
use crate::people::accounts::{Account, Accounts};
use crate::seal::Sealer;
use crate::secret::{Secret, digest, random_text};
use crate::session::{Cookies, Session};
use crate::store::{Store, StoreError};

const COOKIE: &str = ".pending";
const LIFETIME: Duration = Duration::from_secs(600);
/// Browsers drop a cookie of over 4 KiB, and nginx an answer whose head is that long. So a longer
/// value, as of a user in many groups, waits in the store, and the cookie has a ticket for it.
const MAX_COOKIE_BYTES: usize = 2000;
const TICKET: &str = "p1.";

pub struct PendingSignIns {
    accounts: Arc<Accounts>,
    sealer: Sealer,
    cookies: Arc<Cookies>,
    store: Arc<dyn Store>,
    clock: Clock,
}

/// What the cookie holds.
#[derive(Serialize, Deserialize)]
struct Sealed {
    session: Session,
    #[serde(default)]
    methods: Vec<Method>,
    #[serde(default)]
    passed: Vec<String>,
    new_password: Option<Secret>,
    /// For a reset, the setup link that the account had. A newer one stops the reset.
    #[serde(default)]
    setup_link: Option<String>,
}

/// A sign-in that has passed its earlier steps, with its accounts as they are now.
pub struct Pending {
    sealed: Sealed,
    accounts: Vec<Account>,
    /// The account whose second factor is to be given.
    pub awaited: Account,
}

impl Pending {
    pub fn identity(&self) -> &Identity {
        &self.sealed.session.identity
    }

    /// Whether more than one account asks for its second factor, so that a page has to say which.
    pub fn has_several_factors(&self) -> bool {
        self.accounts.iter().filter(|account| account.has_second_factor()).count() > 1
    }

    /// The hash from a reset, which takes effect only after the second step.
    pub fn new_password(&self) -> Option<&Secret> {
        self.sealed.new_password.as_ref()
    }

    /// `account` is the awaited one, whose second factor has just been given.
    pub(super) fn completed(&self, second_step: Method, account: Account) -> Authentication {
        let mut authentication = resume(&self.sealed, self.accounts.clone());
        authentication.methods.push(second_step);
        authentication.passed.push(account.id);
        authentication
    }

    /// The steps so far.
    pub fn authentication(&self) -> Authentication {
        resume(&self.sealed, self.accounts.clone())
    }
}

fn resume(sealed: &Sealed, accounts: Vec<Account>) -> Authentication {
    let session = sealed.session.clone();
    Authentication {
        identity: session.identity,
        other_addresses: session.other_addresses,
        methods: sealed.methods.clone(),
        passed: sealed.passed.clone(),
        generation: session.generation,
        tokens: session.provider_tokens,
        asked: session.asked,
        remember: !session.transient,
        accounts,
    }
}

impl PendingSignIns {
    pub fn new(
        config: &Config,
        accounts: Arc<Accounts>,
        cookies: Arc<Cookies>,
        store: Arc<dyn Store>,
        clock: Clock,
    ) -> Self {
        Self { sealer: step_sealer(config), accounts, cookies, store, clock }
    }

    /// Returns the `Set-Cookie` line.
    pub async fn keep(
        &self,
        so_far: &Authentication,
        new_password: Option<Secret>,
    ) -> Result<HeaderValue, StoreError> {
        let pending = Sealed {
            session: so_far.to_session(),
            methods: so_far.methods.clone(),
            passed: so_far.passed.clone(),
            setup_link: so_far.account().and_then(Account::setup_link_stamp),
            new_password,
        };
        let mut value = self.sealer.seal(COOKIE, &pending, self.clock.now() + LIFETIME);
        if value.len() > MAX_COOKIE_BYTES {
            // Sealed for its ticket, so that a copy of the store is no use as a cookie.
            let ticket = [TICKET, &random_text::<32>()].concat();
            let sealed = self.sealer.seal(&ticket, &pending, self.clock.now() + LIFETIME);
            self.store.put(&key_of(&ticket), (&sealed, LIFETIME)).await?;
            value = ticket;
        }
        Ok(self.cookies.set(COOKIE, &value, LIFETIME))
    }

    pub fn delete_cookie(&self) -> HeaderValue {
        self.cookies.delete(COOKIE)
    }

    /// The browser's pending sign-in. `None` if there is none, it has expired, or one of its
    /// accounts has changed since the first step.
    pub async fn find(&self, headers: &HeaderMap) -> Result<Option<Pending>, StoreError> {
        let Some(sealed) = self.open(self.cookies.get(headers, COOKIE).unwrap_or_default()).await?
        else {
            return Ok(None);
        };
        let mut accounts = Vec::new();
        for binding in sealed.session.accounts() {
            match self.accounts.any_by_id(&binding.id).await? {
                Some(account) if binding.is_current(&account) => accounts.push(account),
                _ => return Ok(None),
            }
        }
        let so_far = resume(&sealed, accounts);
        if sealed.new_password.is_some()
            && so_far.account().and_then(Account::setup_link_stamp) != sealed.setup_link
        {
            return Ok(None);
        }
        let awaited = so_far.awaited_account().cloned();
        Ok(awaited.map(|awaited| Pending { sealed, accounts: so_far.accounts, awaited }))
    }

    async fn open(&self, cookie: &str) -> Result<Option<Sealed>, StoreError> {
        let now = self.clock.now();
        let opened = if cookie.starts_with(TICKET) {
            let stored = self.store.get(&key_of(cookie)).await?;
            stored.and_then(|sealed| self.sealer.open(cookie, &sealed, now))
        } else {
            self.sealer.open(COOKIE, cookie, now)
        };
        Ok(opened.map(|opened| opened.value))
    }
}

fn key_of(ticket: &str) -> String {
    format!("pending:{}", digest(ticket))
}
