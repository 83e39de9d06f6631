//! Proof of reading the mail of an address, by a link or a short code.
//!
//! A challenge travels sealed: once in the link, and once, under another context, in the form that
//! takes the code. The store only remembers the wrong guesses, and that it has been used.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::attempt::REMEMBERED;
use super::local::step_sealer;
use crate::attempt_limits::AuthnError;
use crate::attempt_limits::{Limit, RateLimiter};
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::email::Email;
use crate::people::accounts::Account;
use crate::people::{AccessError, AccountTie, Binding, Generation, People, Person, Since};
use crate::request::{Fault, RequestInfo};
use crate::seal::Sealer;
use crate::secret::{digest, random, random_text};
use crate::store::{Store, StoreError};
use crate::telemetry::SecurityEvent;

/// Of a challenge to register or to reset a password.
const LIFETIME: Duration = Duration::from_secs(30 * 60);
const MAX_GUESSES: u32 = 5;
const USED: &str = "used";
/// Keeps the store's entry past the challenge's end, also for a replica whose clock is behind.
const MARGIN: Duration = Duration::from_secs(600);

/// The parameter that carries a challenge, which is also the context that it is sealed under.
pub const BY_LINK: &str = "t";
pub const BY_CODE: &str = "c";

pub struct MailChallenges {
    config: Arc<Config>,
    people: Arc<People>,
    store: Arc<dyn Store>,
    limiter: Arc<RateLimiter>,
    sealer: Sealer,
    clock: Clock,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    EmailLink,
    Register,
    Forgot,
}

/// Every field is as long whether or not the address has an account.
#[derive(Serialize, Deserialize)]
pub struct Challenge {
    id: String,
    pub purpose: Purpose,
    pub email: Email,
    code_hash: String,
    /// The browser that asked, if no other may answer.
    pub browser: Option<String>,
    /// From [`account_stamp`].
    account: String,
    /// `None` in a challenge of an earlier release.
    #[serde(default)]
    generation: Option<Generation>,
    /// Where to go afterwards.
    pub to: String,
    pub until: Time,
}

pub struct NewChallenge {
    /// The sealed challenge for the link in the mail.
    pub link_token: String,
    /// The sealed challenge for the form that takes the code.
    pub form_token: String,
    pub code: String,
    /// Whether the address may do what it asked for. If not, it must not be sent the link or code.
    pub is_eligible: bool,
}

/// An address whose challenge has just been answered and used up.
pub struct MailboxProof {
    pub(super) email: Email,
    pub(super) account: Option<Account>,
    /// For an email link, all accounts that have a say in the sign-in.
    pub(super) with_a_say: Vec<Account>,
    pub(super) generation: Generation,
}

pub enum ChallengeError {
    WrongCode,
    /// A wrong code was entered too often.
    Locked,
    Used,
    /// The account or the config has changed since the mail was sent.
    Stale,
    Blocked,
    Fault(Fault),
}

impl MailChallenges {
    pub fn new(
        config: Arc<Config>,
        people: Arc<People>,
        store: Arc<dyn Store>,
        limiter: Arc<RateLimiter>,
        clock: Clock,
    ) -> Self {
        Self { sealer: step_sealer(&config), config, people, store, limiter, clock }
    }

    /// How long a challenge lasts. `None` if the config does not offer this purpose.
    pub fn lifetime_of(&self, purpose: Purpose) -> Option<Duration> {
        self.config.mail.as_ref()?;
        match purpose {
            Purpose::EmailLink => self.config.email_link().map(|(_, links)| links.lifetime),
            Purpose::Register => {
                self.config.accounts.as_ref()?.registration.as_ref().map(|_| LIFETIME)
            }
            Purpose::Forgot => self.config.password().map(|_| LIFETIME),
        }
    }

    pub fn may_register(&self, email: &Email) -> bool {
        let registration =
            self.config.accounts.as_ref().and_then(|accounts| accounts.registration.as_ref());
        registration.is_some_and(|addresses| addresses.contains(email))
    }

    /// Makes a challenge whether or not the address is eligible, so that the answer tells nothing.
    pub async fn create(
        &self,
        purpose: Purpose,
        email: &Email,
        browser: Option<String>,
        to: &str,
    ) -> Result<NewChallenge, Fault> {
        let lifetime = self.lifetime_of(purpose).ok_or_else(Fault::not_found)?;
        let account = self.account_at(purpose, email).await?;
        let id = random_text::<16>();
        let code = format!("{:08}", u64::from_le_bytes(random()) % 100_000_000);
        let challenge = Challenge {
            code_hash: code_hash(&id, &code),
            account: account_stamp(account.as_ref()),
            generation: Some(
                self.people.generation_of(&self.binding(purpose, email, Since::Now)).await?,
            ),
            email: email.clone(),
            to: to.into(),
            until: self.clock.now() + lifetime,
            id,
            purpose,
            browser,
        };
        let seal = |context| self.sealer.seal(context, &challenge, challenge.until + REMEMBERED);
        Ok(NewChallenge {
            link_token: seal(BY_LINK),
            form_token: seal(BY_CODE),
            code,
            is_eligible: self.is_eligible(purpose, email, account.as_ref()),
        })
    }

    /// `parameter` is [`BY_LINK`] or [`BY_CODE`]. An expired challenge still opens for a while.
    pub fn open(&self, parameter: &str, token: &str) -> Option<Challenge> {
        let challenge: Challenge = self.sealer.open(parameter, token, self.clock.now())?.value;
        self.lifetime_of(challenge.purpose).map(|_| challenge)
    }

    pub async fn is_used(&self, challenge: &Challenge) -> Result<bool, StoreError> {
        Ok(self.store.get(&challenge.key()).await?.as_deref() == Some(USED))
    }

    /// Checks the answer and leaves the challenge usable. `code` is `None` for the link.
    pub async fn check(
        &self,
        challenge: &Challenge,
        code: Option<&str>,
        request: &RequestInfo,
    ) -> Result<(), ChallengeError> {
        self.answer(challenge, code, false, request).await
    }

    /// Checks the answer and uses the challenge up.
    pub async fn redeem(
        &self,
        challenge: &Challenge,
        code: Option<&str>,
        request: &RequestInfo,
    ) -> Result<MailboxProof, ChallengeError> {
        let Challenge { purpose, email, .. } = challenge;
        let account = self.account_at(*purpose, email).await?;
        self.answer(challenge, code, true, request).await?;
        if !self.is_eligible(*purpose, email, account.as_ref())
            || account_stamp(account.as_ref()) != challenge.account
        {
            return Err(ChallengeError::Stale);
        }
        let mut binding = self.binding(*purpose, email, self.since(challenge));
        let with_a_say = self.people.accounts_with_a_say(&binding).await.map_err(Fault::from)?;
        binding.accounts = account.iter().chain(&with_a_say).map(Account::binding).collect();
        let generation = match self.people.current_standing(&binding).await {
            Ok(standing) => standing.generation,
            Err(AccessError::Ended(_)) => return Err(ChallengeError::Stale),
            Err(AccessError::Blocked) => return Err(ChallengeError::Blocked),
            Err(AccessError::Unavailable(fault)) => return Err(fault.into()),
        };
        Ok(MailboxProof { email: email.clone(), account, with_a_say, generation })
    }

    /// Whether only the browser that asks may answer.
    pub fn needs_same_browser(&self, purpose: Purpose) -> bool {
        purpose == Purpose::EmailLink
            && self.config.email_link().is_some_and(|(_, links)| links.same_browser)
    }

    /// A challenge is bound to its address. An email link is also bound to the person who signs in by it.
    fn binding(&self, purpose: Purpose, email: &Email, since: Since) -> Binding {
        let (provider, tie) = match (purpose, self.config.email_link()) {
            (Purpose::EmailLink, Some((id, _))) => (id, AccountTie::ByAddress),
            _ => ("", AccountTie::None),
        };
        let person =
            Person { provider: provider.into(), subject: email.key(), ..Person::default() };
        Binding { addresses: vec![email.clone()], tie, ..Binding::new(person, since) }
    }

    fn since(&self, challenge: &Challenge) -> Since {
        let started = challenge.until - self.lifetime_of(challenge.purpose).unwrap_or_default();
        Since::recorded_or(challenge.generation, started)
    }

    async fn answer(
        &self,
        challenge: &Challenge,
        code: Option<&str>,
        use_up: bool,
        request: &RequestInfo,
    ) -> Result<(), ChallengeError> {
        let address = challenge.email.to_string();
        let email = Some(&*address);
        let site_wide = Vec::from_iter(code.map(|_| Limit::codes()));
        // Only a wrong code counts against the limit.
        let recorded = async {
            match self.record_answer(challenge, code, use_up).await? {
                Err(ChallengeError::WrongCode) => Err(AuthnError::Rejected),
                outcome => Ok(outcome),
            }
        };
        match self.limiter.count_rejection(&site_wide, request, email, recorded).await {
            Ok(outcome) => outcome,
            Err(AuthnError::Rejected) => {
                SecurityEvent::WRONG_CODE.log(request, email);
                Err(ChallengeError::WrongCode)
            }
            Err(AuthnError::Fault(fault)) => Err(ChallengeError::Fault(fault)),
        }
    }

    /// Checking and counting are one compare-and-swap, so guesses at the same time all count.
    async fn record_answer(
        &self,
        challenge: &Challenge,
        code: Option<&str>,
        use_up: bool,
    ) -> Result<Result<(), ChallengeError>, StoreError> {
        let key = challenge.key();
        let is_right =
            code.is_none_or(|code| code_hash(&challenge.id, code) == challenge.code_hash);
        loop {
            let stored = self.store.get(&key).await?;
            let Ok(guesses) = stored.as_deref().map_or(Ok(0), str::parse::<u32>) else {
                return Ok(Err(ChallengeError::Used));
            };
            if code.is_some() && guesses >= MAX_GUESSES {
                return Ok(Err(ChallengeError::Locked));
            }
            let new = if is_right && use_up {
                USED.into()
            } else {
                (guesses + u32::from(!is_right)).to_string()
            };
            let keep_for = challenge.until.since(self.clock.now()) + MARGIN;
            if self.store.swap(&key, stored.as_deref(), Some((&new, keep_for))).await? {
                return Ok(if is_right { Ok(()) } else { Err(ChallengeError::WrongCode) });
            }
        }
    }

    /// Asked before the mail is sent, and again when it is answered.
    fn is_eligible(&self, purpose: Purpose, email: &Email, account: Option<&Account>) -> bool {
        match purpose {
            Purpose::EmailLink => {
                self.config.email_link().is_some_and(|(_, links)| links.admits(email))
                    && account.is_none_or(|account| !account.disabled)
            }
            Purpose::Register => account.is_none() && self.may_register(email),
            Purpose::Forgot => account.is_some_and(|account| !account.disabled),
        }
    }

    /// The account that has a say in a challenge. A `+tag` is no way around its being disabled, or
    /// around its second factor. Only the exact address can reset its password.
    async fn account_at(&self, purpose: Purpose, email: &Email) -> Result<Option<Account>, Fault> {
        let Some(accounts) = self.people.accounts() else { return Ok(None) };
        let account = accounts.by_mailbox(email).await?;
        Ok(account
            .filter(|account| purpose != Purpose::Forgot || account.email.as_ref() == Some(email)))
    }
}

impl Challenge {
    fn key(&self) -> String {
        format!("challenge:{}", digest(&self.id))
    }
}

/// Changes with the account's epoch, so that a reset voids all earlier challenges.
fn account_stamp(account: Option<&Account>) -> String {
    let state =
        account.map_or(String::new(), |account| format!("{} {}", account.id, account.epoch));
    digest(state)[..16].into()
}

fn code_hash(id: &str, typed: &str) -> String {
    digest(format!("{id} {}", typed.replace(|c: char| !c.is_ascii_digit(), "")))[..22].into()
}

impl From<Fault> for ChallengeError {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}
