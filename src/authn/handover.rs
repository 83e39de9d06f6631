//! Gives a session of `public_url` to a host that its cookie does not reach.
//!
//! 1. That host sets a nonce cookie, and sends the browser to `public_url` with a sealed request.
//! 2. There the user is signed in, or signs in, and is sent back with a code.
//! 3. The host takes the code once, from the browser that has the nonce, and sets its own cookie.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::policy::Assurance;
use crate::request::Origin;
use crate::seal::Sealer;
use crate::secret::{Secret, digest, random_text};
use crate::session::Cookies;
use crate::store::{Store, StoreError};

/// Long enough for a sign-in by an email link.
const REQUEST_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// An expired request still opens for this long, so that the visitor can be sent to start again.
const REMEMBERED: Duration = Duration::from_secs(7 * 86_400);
const CODE_LIFETIME: Duration = Duration::from_secs(30);
const NONCE_COOKIE: &str = ".handover.";
const MAX_NONCE_COOKIES: usize = 40;

pub struct Handovers {
    sealer: Sealer,
    cookies: Arc<Cookies>,
    store: Arc<dyn Store>,
    clock: Clock,
}

/// What a host asks of `public_url`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Wanted {
    /// The key of a session that the host has, and that will not do.
    pub instead_of: Option<String>,
    /// What a sign-in in place of that session must prove.
    pub assurance: Assurance,
    /// The `switch` parameter for that sign-in.
    pub switch: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct HandoverRequest {
    pub origin: String,
    /// A full URL on that origin.
    pub to: String,
    pub wanted: Wanted,
    /// The hash of the nonce.
    browser: String,
    until: Time,
}

/// What a code stands for.
#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub request: HandoverRequest,
    pub cookie: Secret,
}

pub enum CodeError {
    /// It is unknown, used or expired.
    Spent,
    OtherOrigin,
    /// With the address that the code was to lead to.
    OtherBrowser(String),
    Store(StoreError),
}

impl HandoverRequest {
    pub fn has_expired(&self, now: Time) -> bool {
        now >= self.until
    }

    fn cookie_suffix(&self) -> String {
        format!("{NONCE_COOKIE}{}", &self.browser[..8])
    }
}

impl Handovers {
    /// `cookies` are those without a domain.
    pub fn new(
        config: &Config,
        cookies: Arc<Cookies>,
        store: Arc<dyn Store>,
        clock: Clock,
    ) -> Self {
        Self { sealer: Sealer::new(&config.session.secrets, "handover"), cookies, store, clock }
    }

    /// The sealed request, and the `Set-Cookie` lines of its nonce.
    pub fn begin(
        &self,
        origin: &Origin,
        to: &str,
        wanted: Wanted,
        headers: &HeaderMap,
    ) -> (String, Vec<HeaderValue>) {
        let (nonce, until) = (random_text::<18>(), self.clock.now() + REQUEST_LIFETIME);
        let request = HandoverRequest {
            origin: origin.to_string(),
            to: to.into(),
            wanted,
            browser: digest(&nonce),
            until,
        };
        let is_nonce = |suffix: &&str| {
            let id = suffix.strip_prefix(NONCE_COOKIE);
            id.is_some_and(|id| id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b)))
        };
        let abandoned: Vec<_> =
            self.cookies.own(headers).map(|(suffix, _)| suffix).filter(is_nonce).collect();
        let surplus = (abandoned.len() + 1).saturating_sub(MAX_NONCE_COOKIES);
        let mut lines = vec![self.cookies.set(&request.cookie_suffix(), &nonce, REQUEST_LIFETIME)];
        // A few at a time, to keep the answer's head small.
        lines.extend(abandoned[..surplus.min(8)].iter().map(|suffix| self.cookies.delete(suffix)));
        (self.sealer.seal("request", &request, until + REMEMBERED), lines)
    }

    pub fn open(&self, sealed: &str) -> Option<HandoverRequest> {
        Some(self.sealer.open("request", sealed, self.clock.now())?.value)
    }

    /// Returns the code. The store holds only its hash, and the offer sealed.
    pub async fn offer(&self, offer: &Offer) -> Result<String, StoreError> {
        let code = random_text::<32>();
        let sealed = self.sealer.seal(&code, offer, self.clock.now() + CODE_LIFETIME);
        self.store.put(&name_of(&code), (&sealed, CODE_LIFETIME)).await?;
        Ok(code)
    }

    /// The offer, and the line that deletes its nonce. A code is used up even if it is refused: whoever
    /// began the request may have led another's browser here, and may be able to read its address.
    pub async fn redeem(
        &self,
        code: &str,
        origin: &Origin,
        headers: &HeaderMap,
    ) -> Result<(Offer, HeaderValue), CodeError> {
        let name = name_of(code);
        let sealed =
            self.store.get(&name).await.map_err(CodeError::Store)?.ok_or(CodeError::Spent)?;
        if !self.store.swap(&name, Some(&sealed), None).await.map_err(CodeError::Store)? {
            return Err(CodeError::Spent);
        }
        let offer: Offer =
            self.sealer.open(code, &sealed, self.clock.now()).ok_or(CodeError::Spent)?.value;
        let (request, suffix) = (&offer.request, offer.request.cookie_suffix());
        if request.origin != origin.to_string() {
            return Err(CodeError::OtherOrigin);
        }
        if !self
            .cookies
            .own(headers)
            .any(|(name, nonce)| name == suffix && digest(nonce) == request.browser)
        {
            return Err(CodeError::OtherBrowser(offer.request.to));
        }
        Ok((offer, self.cookies.delete(&suffix)))
    }
}

fn name_of(code: &str) -> String {
    format!("handover:{}", digest(code))
}
