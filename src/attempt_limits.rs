//! Limits on attempts and mails, counted in the store. Each window ends by itself, so nobody is
//! locked out for good, and a store that is full or down refuses the attempt.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::email::Email;
use crate::request::{Fault, RequestInfo, client_network as network};
use crate::seal::derive_key;
use crate::secret::{base64url, hmac_sha256};
use crate::store::{Store, StoreError};
use crate::telemetry::SecurityEvent;

const WINDOW: Duration = Duration::from_secs(15 * 60);

pub enum AuthnError {
    /// The credential is wrong.
    Rejected,
    /// It was not checked: there were too many attempts, or something is down.
    Fault(Fault),
}

impl From<Fault> for AuthnError {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<StoreError> for AuthnError {
    fn from(error: StoreError) -> Self {
        Self::Fault(error.into())
    }
}

pub struct Limit {
    name: String,
    max: u32,
    window: Duration,
}

impl Limit {
    fn new(name: String, max: u32) -> Self {
        Self { name, max, window: WINDOW }
    }

    pub fn attempts_from(client: IpAddr) -> Self {
        Self::new(format!("attempts {}", network(client)), 100)
    }

    /// Front-channel logouts, which anyone can ask for.
    pub fn logouts_from(client: IpAddr) -> Self {
        Self::new(format!("logouts {}", network(client)), 200)
    }

    /// Each takes up room in the store, and anyone can make one.
    pub fn device_requests(client: IpAddr) -> [Self; 2] {
        [
            Self::new(format!("device requests {}", network(client)), 30),
            Self::new("device requests".into(), 5000),
        ]
    }

    /// Wrong codes of terminals.
    pub fn user_codes(user: &str) -> Self {
        Self::new(format!("user codes {user}"), 10)
    }

    pub fn client_documents(user: &str) -> Self {
        Self::new(format!("client documents {user}"), 30)
    }

    /// One client address reaches its limit long before the login name does, so that it cannot
    /// lock the owner out by itself.
    pub fn passwords(login: &str, client: IpAddr) -> [Self; 3] {
        [
            Self::attempts_from(client),
            Self::new(format!("password {} {login}", network(client)), 10),
            Self::new(format!("password of {login}"), 50),
        ]
    }

    /// A second limit of the same size, for the attempts that a directory could not judge.
    pub fn during_outage(&self) -> Self {
        Self { name: format!("outage {}", self.name), ..*self }
    }

    /// One known browser reaches its limit first, so that a copied cookie cannot lock out the others.
    pub fn passwords_in_known_browser(device: &str, account: &str) -> [Self; 2] {
        [
            Self::new(format!("browser {device}"), 10),
            Self::new(format!("browsers of {account}"), 30),
        ]
    }

    /// Three codes in a million are right at any time, so a day has its own limit.
    pub fn second_factors(account: &str) -> [Self; 2] {
        [
            Self::new(format!("totp {account}"), 10),
            Self { name: format!("daily totp {account}"), max: 50, window: WINDOW * 96 },
        ]
    }

    /// Limits wrong mail codes on the whole site: where a domain is allowed, each guess can be made
    /// for another address. Links still work when this runs out.
    pub fn codes() -> Self {
        Self::new("codes".into(), 200)
    }

    pub fn mails(to: &Email, client: IpAddr) -> [Self; 3] {
        let (from, to) = (network(client), to.without_tag());
        [
            Self::new(format!("mails from {from}"), 60),
            Self::new(format!("mails {from} {}", to.key()), 5),
            Self::new(format!("mails to {}", to.key()), 20),
        ]
    }
}

pub struct RateLimiter {
    store: Arc<dyn Store>,
    /// Hides the limits' names in the store: one may hold an address, or a password that was
    /// typed in the wrong field.
    key: [u8; 32],
    clock: Clock,
}

impl RateLimiter {
    pub fn new(config: &Config, store: Arc<dyn Store>, clock: Clock) -> Self {
        Self { store, key: derive_key(&config.session.secrets[0], "rate limit"), clock }
    }

    /// Runs the check of a credential, which counts against the limits only if it is rejected. It
    /// is charged first and refunded afterwards, so that attempts at the same time cannot pass a limit.
    pub async fn count_rejection<T>(
        &self,
        limits: &[Limit],
        request: &RequestInfo,
        user: Option<&str>,
        check: impl Future<Output = Result<T, AuthnError>>,
    ) -> Result<T, AuthnError> {
        for (charged, limit) in limits.iter().enumerate() {
            if let Err(fault) = self.charge(std::slice::from_ref(limit), request, user).await {
                // Nothing was checked, so nothing was rejected.
                self.refund(&limits[..charged]).await;
                return Err(fault.into());
            }
        }
        let outcome = check.await;
        if !matches!(outcome, Err(AuthnError::Rejected)) {
            self.refund(limits).await;
        }
        outcome
    }

    /// Counts one attempt, or fails with a 429. `user` is for the log.
    pub async fn charge(
        &self,
        limits: &[Limit],
        request: &RequestInfo,
        user: Option<&str>,
    ) -> Result<(), Fault> {
        for limit in limits {
            if let Err(wait) =
                self.count(limit, |count| (count < limit.max).then_some(count + 1)).await?
            {
                SecurityEvent::RATE_LIMITED.log(request, user);
                return Err(Fault::too_many(wait));
            }
        }
        Ok(())
    }

    pub async fn refund(&self, limits: &[Limit]) {
        for limit in limits {
            // If this fails, the attempt counts until its window ends.
            let _ = self.count(limit, |count| count.checked_sub(1)).await;
        }
    }

    /// Replaces a count with what `change` makes of it. If that is `None`, the count stays, and the
    /// inner error is the time until its window ends.
    async fn count(
        &self,
        limit: &Limit,
        change: impl Fn(u32) -> Option<u32>,
    ) -> Result<Result<(), Duration>, StoreError> {
        let name = hmac_sha256(&self.key, limit.name.as_bytes());
        let key = format!("limit:{}", base64url(&name[..16]));
        // Attempts at this replica take turns, rather than all trying again after each other's write.
        static TURNS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];
        let _turn = TURNS[usize::from(name[16]) % TURNS.len()].lock().await;
        loop {
            let (stored, now) = (self.store.get(&key).await?, self.clock.now());
            let open = stored.as_deref().map(serde_json::from_str::<(u32, Time)>).transpose();
            let open =
                open.map_err(|_| StoreError::Refused(format!("the counter {key} is damaged")))?;
            let (count, until) =
                open.filter(|(_, until)| now < *until).unwrap_or((0, now + limit.window));
            let Some(count) = change(count) else { return Ok(Err(until.since(now))) };
            let value = format!("[{count},{}]", until.0);
            if self
                .store
                .swap(&key, stored.as_deref(), (count > 0).then_some((&value, until.since(now))))
                .await?
            {
                return Ok(Ok(()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::request::{Peer, Scheme};
    use crate::store::Memory;

    #[tokio::test]
    async fn an_attempt_that_one_limit_refuses_counts_against_no_other() {
        let config = crate::testing::config_with("routes: { path: /, allow: anyone }");
        let store = Arc::new(Memory::new(30_000, Clock::default()));
        let limiter = RateLimiter::new(&config, store, Clock::default());
        let head = http::Request::get("http://a/").body(()).unwrap().into_parts().0;
        let request = RequestInfo::parse(
            &head,
            1.into(),
            &Peer::new([127, 0, 0, 1].into()),
            &[],
            Scheme::Http,
        )
        .unwrap();
        let limits = [Limit::new("wide".into(), 2), Limit::new("narrow".into(), 1)];
        let mut passed = Vec::new();
        for limits in [&limits[..], &limits, &limits, &limits[..1], &limits[..1]] {
            let wrong = async { Err::<(), _>(AuthnError::Rejected) };
            let outcome = limiter.count_rejection(limits, &request, None, wrong).await;
            passed.push(matches!(outcome, Err(AuthnError::Rejected)));
        }
        assert_eq!(passed, [true, false, false, true, false]);
    }

    #[tokio::test]
    async fn a_full_table_refuses_newcomers_and_forgets_no_count() {
        let config = crate::testing::config_with("routes: { path: /, allow: anyone }");
        let store = Arc::new(Memory::new(300, Clock::default()));
        let limiter = RateLimiter::new(&config, store, Clock::default());
        let attempt = async |name: &str| {
            limiter.count(&Limit::new(name.into(), 1), |count| (count < 1).then_some(1)).await
        };
        assert!(matches!(attempt("first").await, Ok(Ok(()))));
        assert!(matches!(attempt("second").await, Err(StoreError::Full)));
        assert!(matches!(attempt("first").await, Ok(Err(_))));
    }
}
