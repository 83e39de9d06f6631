//! The device cookie remembers the account that a browser last signed in to. That browser's
//! attempts at the password are counted apart, so that strangers who guess cannot keep the owner out.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};

use super::local::step_sealer;
use crate::accounts::{Account, AccountBinding};
use crate::clock::Clock;
use crate::config::Config;
use crate::secret::random_text;
use crate::session::{Cookies, Sealer};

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

    /// The `Set-Cookie` line for a browser that has just signed in to the account.
    pub fn mint(&self, account: &Account) -> HeaderValue {
        self.line(account, &random_text::<9>())
    }

    /// The browser's id, if the account knows it. Whatever ends all of an account's sessions also
    /// makes it forget their browsers.
    pub fn id_in(&self, request: &HeaderMap, account: &Account) -> Option<String> {
        let sealed = self.cookies.get(request, SUFFIX)?;
        let (binding, id): (AccountBinding, String) =
            self.sealer.open(SUFFIX, sealed, self.clock.now())?.value;
        binding.is_current(account).then_some(id)
    }

    fn line(&self, account: &Account, id: &str) -> HeaderValue {
        let sealed =
            self.sealer.seal(SUFFIX, &(account.binding(), id), self.clock.now() + LIFETIME);
        self.cookies.set(SUFFIX, &sealed, LIFETIME)
    }
}
