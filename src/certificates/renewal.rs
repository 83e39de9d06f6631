//! Orders the certificates that are missing or due, for as long as the gateway runs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{FutureExt, StreamExt, stream};
use instant_acme::Account;

use super::authority::{self, Failure};
use super::storage::Storage;
use super::{Certificates, Issued};
use crate::config::{AcmeConfig, Config};
use crate::telemetry::metrics::CERTIFICATE_ORDERS;

const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A timer stands still while the machine sleeps, and a certificate's life does not.
const LOOK_EVERY: Duration = Duration::from_secs(600);
const ORDERS_AT_ONCE: usize = 4;

/// What is remembered of the attempts under one `acme` setting.
#[derive(Default)]
struct Attempts {
    settings: Option<AcmeConfig>,
    /// By host: how many orders have failed in a row, and the earliest time for the next.
    pauses: HashMap<String, (u32, SystemTime)>,
    needs_new_account: bool,
}

impl Certificates {
    /// Never returns. `current` gives the config in force.
    pub async fn keep_renewed(&self, current: impl Fn() -> Arc<Config>) {
        let mut attempts = Attempts::default();
        loop {
            let config = current();
            if attempts.settings.as_ref() != config.acme() {
                attempts = Attempts { settings: config.acme().cloned(), ..Attempts::default() };
            }
            let (mut wait, mut due) = (LOOK_EVERY, Vec::new());
            for host in config.acme_hosts() {
                match self.due_at(&host, &attempts).duration_since(SystemTime::now()) {
                    Ok(left) => wait = wait.min(left),
                    Err(_) => due.push(host),
                }
            }
            match config.acme() {
                Some(acme) if !due.is_empty() => {
                    self.order_all(&due, acme, &mut attempts).await;
                    self.load(&current());
                }
                _ => drop(tokio::time::timeout(wait, self.config_changed.notified()).await),
            }
        }
    }

    fn due_at(&self, host: &str, attempts: &Attempts) -> SystemTime {
        let directory = attempts.settings.as_ref().map(|acme| &acme.directory);
        let issued = self.issued.read();
        let renew_at = issued
            .get(host)
            .filter(|held| Some(&held.directory) == directory)
            .map(|held| held.renew_at);
        renew_at
            .max(attempts.pauses.get(host).map(|(_, until)| *until))
            .unwrap_or(SystemTime::UNIX_EPOCH)
    }

    async fn order_all(&self, hosts: &[String], acme: &AcmeConfig, attempts: &mut Attempts) {
        let account = match authority::account(acme, attempts.needs_new_account).await {
            Ok(account) => account,
            Err(failure) => {
                return hosts.iter().for_each(|host| attempts.note(host, Err(&failure)));
            }
        };
        attempts.needs_new_account = false;
        let orders: Vec<_> = hosts
            .iter()
            .map(|host| self.order(&account, host, acme).map(move |outcome| (host, outcome)))
            .collect();
        let mut outcomes = stream::iter(orders).buffer_unordered(ORDERS_AT_ONCE);
        while let Some((host, outcome)) = outcomes.next().await {
            attempts.note(host, outcome.as_ref().copied());
        }
    }

    async fn order(&self, account: &Account, host: &str, acme: &AcmeConfig) -> Result<(), Failure> {
        let pem = authority::order(account, host, self).await;
        self.challenges.write().remove(host);
        let pem = pem?;
        let issued = Issued::parse(&pem, host, &acme.directory)?;
        if let Err(cause) = Storage::of(acme).save_certificate(host, &pem) {
            tracing::error!(host, cause, "a new certificate is served, but a restart will lose it");
        }
        let is_due = issued.renew_at <= SystemTime::now();
        self.issued.write().insert(host.into(), issued);
        // As a failure it gets a pause, where it would otherwise be ordered again without end.
        if is_due {
            Err("the new certificate is due for renewal already; check this machine's clock".into())
        } else {
            Ok(())
        }
    }
}

impl Attempts {
    fn note(&mut self, host: &str, outcome: Result<(), &Failure>) {
        CERTIFICATE_ORDERS.count([if outcome.is_ok() { "success" } else { "failure" }]);
        let failures = self.pauses.remove(host).map_or(0, |(failures, _)| failures);
        let Err(failure) = outcome else { return tracing::info!(host, "a certificate was issued") };
        let pause = pause_after(failures);
        self.pauses.insert(host.into(), (failures + 1, SystemTime::now() + pause));
        self.needs_new_account |= authority::is_unknown_account(failure);
        let retry_in = humantime::format_duration(pause);
        tracing::warn!(host, cause = %failure, %retry_in, "no certificate was issued; any old one stays in use");
    }
}

/// It grows quickly, since Let's Encrypt allows five failed checks of a host in an hour.
fn pause_after(earlier_failures: u32) -> Duration {
    FIRST_PAUSE.saturating_mul(6_u32.saturating_pow(earlier_failures)).min(LONGEST_PAUSE)
}

#[cfg(test)]
mod tests {
    #[test]
    fn pauses_grow_to_an_hour() {
        let seconds = [0, 1, 2, 3, 4, 5000].map(|failures| super::pause_after(failures).as_secs());
        assert_eq!(seconds, [5, 30, 180, 1080, 3600, 3600]);
    }
}
