//! The device cookie remembers the account that a browser last signed in to. That browser's
//! attempts at the password are counted apart, so that strangers who guess cannot keep the owner out.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};

use super::local::step_sealer;
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::people::accounts::{Account, AccountBinding};
use crate::seal::Sealer;
use crate::secret::random_text;
use crate::session::Cookies;

/// A stored format: the cookie holds a sealed [`AccountBinding`] and a random id. It signs nobody in.
const SUFFIX: &str = ".known";
const LIFETIME: Duration = Duration::from_secs(180 * 24 * 3600);

pub struct DeviceCookies {
    sealer: Sealer,
    cookies: Arc<Cookies>,
    clock: Clock,
}

impl DeviceCookies {
    pub fn new(config: &Config, cookies: Arc<Cookies>, clock: Clock) -> Self {
        Self { sealer: step_sealer(config), cookies, clock }
    }

    /// The `Set-Cookie` line for a browser that has just proved a credential of the account. Each
    /// new id has attempts of its own, so a session cookie alone must never get one.
    pub fn mint(&self, account: &Account) -> HeaderValue {
        self.line(account, &random_text::<9>(), self.clock.now() + LIFETIME)
    }

    /// Keeps a known browser known when it changes its account's epoch. It keeps its id, and with
    /// it its count of wrong passwords. Any other browser gets no cookie.
    pub fn carry_over(
        &self,
        request: &HeaderMap,
        before: &Account,
        after: &Account,
    ) -> Option<HeaderValue> {
        let (id, expires) = self.open(request, before)?;
        Some(self.line(after, &id, expires))
    }

    /// The browser's id, if the account knows it. Whatever ends all of an account's sessions also
    /// makes it forget their browsers.
    pub fn id_in(&self, request: &HeaderMap, account: &Account) -> Option<String> {
        self.open(request, account).map(|(id, _)| id)
    }

    fn open(&self, request: &HeaderMap, account: &Account) -> Option<(String, Time)> {
        let sealed = self.cookies.get(request, SUFFIX)?;
        let opened =
            self.sealer.open::<(AccountBinding, String)>(SUFFIX, sealed, self.clock.now())?;
        let (binding, id) = opened.value;
        binding.is_current(account).then_some((id, opened.expires))
    }

    fn line(&self, account: &Account, id: &str, expires: Time) -> HeaderValue {
        let sealed = self.sealer.seal(SUFFIX, &(account.binding(), id), expires);
        self.cookies.set(SUFFIX, &sealed, expires.since(self.clock.now()))
    }
}
