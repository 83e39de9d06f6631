//! A sign-in that is under way at a provider.
//!
//! The attempt travels sealed in the `state` parameter, so the server keeps nothing and any number
//! of tabs can finish in any order. A small cookie ties it to the browser that began it. Attempts
//! share that cookie, so abandoned ones leave nothing more behind; only tabs that start at the
//! same instant each get their own.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::config::Config;
use crate::policy::Assurance;
use crate::seal::Sealer;
use crate::secret::{Secret, base64url, digest, from_base64url, random_text};
use crate::session::Cookies;

const LIFETIME: Duration = Duration::from_secs(30 * 60);
/// An expired attempt still opens for this long, so that trying again leads to the same page.
pub const REMEMBERED: Duration = Duration::from_secs(7 * 86_400);

const LOGIN_COOKIE: &str = ".login.";
const RETURN_COOKIE: &str = ".return.";
const MAX_COOKIES: usize = 16;
const MAX_COOKIE_BYTES: usize = 6000;
/// Providers limit the length of `state`, so the end of a longer URL goes in a cookie of its own.
const URL_BYTES_IN_STATE: usize = 600;
const URL_BYTES_IN_COOKIE: usize = 2700;

pub struct Attempts {
    sealer: Sealer,
    cookies: Arc<Cookies>,
    cookie_lifetime: Duration,
}

#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub provider: String,
    pub asked: Assurance,
    /// The key of the session whose account the identity is to be linked to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link_for: Option<String>,
    /// The key of the browser's session, if its cookie is strict and so will not come with the callback.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
    /// The nonce and the PKCE verifier derive from this.
    seed: Secret,
    /// The hash of the browser's cookie.
    browser: String,
    /// Where to return to, or the start of it.
    to: String,
    /// The hash of the cookie that holds the rest.
    tail: Option<String>,
    until: Time,
}

/// An attempt that came back from the provider.
pub struct Returned {
    pub attempt: Attempt,
    pub same_browser: bool,
    pub to: String,
    /// Deletes the cookie that held the end of the URL.
    pub clean_up: Option<HeaderValue>,
}

impl Attempt {
    pub fn nonce(&self) -> String {
        digest(format!("nonce {}", self.seed.expose()))
    }

    pub fn verifier(&self) -> Secret {
        Secret::new(digest(format!("verifier {}", self.seed.expose())))
    }

    pub fn time_left(&self, now: Time) -> Duration {
        self.until.since(now)
    }
}

impl Attempts {
    pub fn new(config: &Config, cookies: Arc<Cookies>) -> Self {
        // Email links use the same cookie.
        let cookie_lifetime =
            config.email_link().map_or(LIFETIME, |(_, links)| links.lifetime.max(LIFETIME));
        Self {
            sealer: Sealer::new(&config.session.secrets, "login state"),
            cookies,
            cookie_lifetime,
        }
    }

    /// A new attempt and its `Set-Cookie` lines. `to` is ASCII.
    pub fn begin(
        &self,
        provider: &str,
        to: &str,
        asked: Assurance,
        request: &HeaderMap,
        now: Time,
    ) -> (Attempt, Vec<HeaderValue>) {
        let overflow = to.len().saturating_sub(URL_BYTES_IN_STATE).min(URL_BYTES_IN_COOKIE);
        let (to, tail) = to.split_at(to.len() - overflow);
        let (browser, mut lines) = self.bind_browser(request);
        let tail = (!tail.is_empty()).then(|| {
            let (suffix, value) =
                (format!("{RETURN_COOKIE}{}", &digest(tail)[..8]), base64url(tail));
            lines.extend(self.set_and_prune(RETURN_COOKIE, &suffix, &value, request));
            digest(value)
        });
        let seed = Secret::new(random_text::<24>());
        (
            Attempt {
                provider: provider.into(),
                asked,
                link_for: None,
                replaces: None,
                seed,
                browser,
                to: to.into(),
                tail,
                until: now + LIFETIME,
            },
            lines,
        )
    }

    pub fn seal(&self, attempt: &Attempt) -> String {
        self.sealer.seal("", attempt, attempt.until + REMEMBERED)
    }

    pub fn open(&self, state: &str, request: &HeaderMap, now: Time) -> Option<Returned> {
        let attempt: Attempt = self.sealer.open("", state, now)?.value;
        let cookie = self
            .present(RETURN_COOKIE, request)
            .find(|(_, value)| Some(digest(value)) == attempt.tail);
        let to = match cookie.and_then(|(_, value)| String::from_utf8(from_base64url(value)?).ok())
        {
            Some(tail) => attempt.to.clone() + &tail,
            // The cookie with the URL's end is gone. A cut query could mean something else, so it is dropped.
            None if attempt.tail.is_some() => {
                attempt.to.split_once('?').map_or("", |(path, _)| path).into()
            }
            None => attempt.to.clone(),
        };
        let same_browser = self.is_bound_browser(&attempt.browser, request);
        Some(Returned {
            same_browser,
            clean_up: cookie.map(|(suffix, _)| self.cookies.delete(suffix)),
            to,
            attempt,
        })
    }

    /// The hash of a cookie that this browser has or is about to get, and the lines that set it.
    pub fn bind_browser(&self, request: &HeaderMap) -> (String, Vec<HeaderValue>) {
        let (suffix, value) =
            match self.present(LOGIN_COOKIE, request).filter(|(_, value)| value.len() == 32).last()
            {
                Some((suffix, value)) => (suffix.into(), value.into()),
                None => (format!("{LOGIN_COOKIE}{}", random_text::<6>()), random_text::<24>()),
            };
        (digest(&value), self.set_and_prune(LOGIN_COOKIE, &suffix, &value, request))
    }

    pub fn is_bound_browser(&self, binding: &str, request: &HeaderMap) -> bool {
        self.present(LOGIN_COOKIE, request).any(|(_, value)| digest(value) == binding)
    }

    /// Sets a cookie, and deletes the oldest of its kind that are over the limits.
    fn set_and_prune(
        &self,
        kind: &'static str,
        suffix: &str,
        value: &str,
        request: &HeaderMap,
    ) -> Vec<HeaderValue> {
        let mut lines = vec![self.cookies.set(suffix, value, self.cookie_lifetime)];
        let (mut count, mut bytes) = (1, value.len());
        for (other, value) in self
            .present(kind, request)
            .filter(|other| other.0 != suffix)
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
        {
            (count, bytes) = (count + 1, bytes + value.len());
            lines.extend(
                (count > MAX_COOKIES || bytes > MAX_COOKIE_BYTES)
                    .then(|| self.cookies.delete(other)),
            );
        }
        lines
    }

    fn present<'h>(
        &self,
        kind: &'static str,
        request: &'h HeaderMap,
    ) -> impl Iterator<Item = (&'h str, &'h str)> {
        let plain =
            |text: &str| text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b));
        self.cookies.own(request).filter(move |(suffix, value)| {
            suffix.starts_with(kind) && plain(suffix) && plain(value)
        })
    }
}
