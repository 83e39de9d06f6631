//! Leads the cookies of other hosts from a session to the one that has replaced it.
//!
//! When someone signs in again, only `public_url` can give the browser a new cookie. Without this,
//! their open tabs on every other host would stop working. Such a cookie keeps the strength and the
//! expiry of its own sign-in, and ends with whatever would have ended that.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::people::{KeptClaims, Strength};
use crate::session::record::Session;
use crate::store::{Record, Records, Store, StoreError};

/// A cookie that has not been used during more sign-ins than this needs a new hand-over.
const MAX_STEPS: usize = 64;

pub struct Successors {
    records: Records<Successor>,
    config: Arc<Config>,
    clock: Clock,
}

/// A stored format, under the key of the session that was replaced.
#[derive(Clone, Serialize, Deserialize)]
pub struct Successor {
    /// The key of a later session.
    pub key: String,
    /// This and the rest are those of the replaced session.
    pub strength: Strength,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept: Option<KeptClaims>,
    created: Time,
    expires: Time,
    scopes: Vec<String>,
}

impl Record for Successor {
    const PREFIX: &'static str = "successor:";
    const PURPOSE: &'static str = "successor";

    fn expires(&self) -> Time {
        self.expires
    }

    fn deadline(&self, config: &Config) -> Time {
        self.expires.min(self.created + config.session.lifetime)
    }

    fn indexes(&self) -> Vec<String> {
        self.scopes.iter().map(|scope| set_name(scope)).collect()
    }
}

fn set_name(scope: &str) -> String {
    format!("successors:{scope}")
}

impl Successors {
    pub fn new(config: &Arc<Config>, store: Arc<dyn Store>, clock: &Clock) -> Self {
        Self {
            records: Records::new(config, store, clock),
            config: config.clone(),
            clock: clock.clone(),
        }
    }

    pub async fn note(
        &self,
        old_key: &str,
        old: &Session,
        new_key: &str,
    ) -> Result<(), StoreError> {
        let first = Successor {
            key: new_key.into(),
            strength: Strength::of(&old.identity),
            kept: old.kept_claims().cloned(),
            created: old.created,
            expires: old.expires,
            scopes: old.shared_scopes(),
        };
        self.records.index(old_key, &first).await?;
        // If two tabs sign in at once, the browser keeps the cookie of the later one.
        let latest = |earlier: Option<Successor>| {
            Some(Successor { key: new_key.into(), ..earlier.unwrap_or_else(|| first.clone()) })
        };
        self.records.upsert(old_key, latest).await
    }

    pub async fn has_scope(&self, scope: &str) -> Result<bool, StoreError> {
        Ok(!self.records.keys_in(&set_name(scope)).await?.is_empty())
    }

    /// Ends the cookies of the replaced sessions of a scope.
    pub async fn delete_scope(&self, scope: &str) -> Result<(), StoreError> {
        for key in self.records.keys_in(&set_name(scope)).await? {
            self.delete(&key).await?;
        }
        Ok(())
    }

    pub async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.records.delete(key, |_| None).await.map(drop)
    }

    /// The last of the sessions that have replaced this one and each other.
    pub async fn last_of(&self, key: &str) -> Result<Option<Successor>, StoreError> {
        let Some(first) = self.records.read(key).await? else { return Ok(None) };
        if self.clock.now() >= first.value.deadline(&self.config) {
            return Ok(None);
        }
        let mut last = first.value.clone();
        for _ in 0..MAX_STEPS {
            let Some(next) = self.records.read(&last.key).await? else {
                if last.key != first.value.key || first.has_old_secret {
                    // This saves the steps and moves to the first secret. If it fails, a later request tries again.
                    let _ = self.records.replace(key, &first, &last).await;
                }
                return Ok(Some(last));
            };
            last.key = next.value.key;
        }
        Ok(None)
    }
}
