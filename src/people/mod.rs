//! Who a person is, and whether they are still in.
//!
//! Whatever acts in a person's name has a [`Binding`] to them at one generation, and
//! [`People::standing`] says whether that still holds and what the person's groups are now.
//!
//! | What | Where |
//! |---|---|
//! | the question | `standing.rs` |
//! | end everything, block, add groups | `changes.rs` |
//! | where those are recorded | `register.rs`, or the store in a config without `accounts` |
//! | local users and second factors | `accounts/` |
//! | what providers last said of their users | `profiles.rs`, and `latest_claims.rs` for grants |

pub mod accounts;
mod binding;
mod changes;
mod entry;
mod freshness;
mod kept_claims;
mod latest_claims;
mod linked;
mod person;
mod profiles;
mod register;
mod standing;
mod standing_cache;
mod strength;

use std::sync::Arc;

use crate::clock::Clock;
use crate::config::Config;
use crate::store::{Records, Store, StoreError};
use accounts::Accounts;
pub use binding::{AccountTie, Binding, Generation, Since};
pub use changes::Overview;
pub use entry::AddedGroup;
pub use kept_claims::{ACCESS_TOKEN_CLAIMS, ClaimGaps, KeptClaims};
pub use latest_claims::{ClaimsSource, LatestClaims};
pub use person::{Name, Person};
pub use profiles::KnownPerson;
pub use register::Register;
pub use standing::{AccessError, Groups};
pub use standing_cache::StandingCache;
pub use strength::Strength;

/// The people of one config.
pub struct People {
    config: Arc<Config>,
    /// `None` without `accounts`.
    register: Option<Arc<Register>>,
    store: Arc<dyn Store>,
    /// `None` with a session store that cannot hold grants.
    latest_claims: Option<Records<LatestClaims>>,
    clock: Clock,
}

impl People {
    /// `store` is the one that replicas share, if there is any.
    pub fn new(
        config: &Arc<Config>,
        register: Option<Arc<Register>>,
        store: Arc<dyn Store>,
        clock: &Clock,
    ) -> Self {
        let holds_grants = config.session.store.is_shared();
        Self {
            latest_claims: holds_grants.then(|| Records::new(config, store.clone(), clock)),
            config: config.clone(),
            clock: clock.clone(),
            register,
            store,
        }
    }

    pub fn accounts(&self) -> Option<&Arc<Accounts>> {
        self.register.as_ref().map(|register| &register.accounts)
    }

    /// To be called at the start and every few seconds. An idle replica then has recent records to
    /// go by if the database goes down.
    pub async fn catch_up(&self) -> Result<(), StoreError> {
        let Some(register) = &self.register else { return Ok(()) };
        register.keep_fresh().await?;
        register.accounts.save_issuers().await
    }

    fn changes_seen(&self) -> u64 {
        self.accounts().map_or(0, |accounts| accounts.changes_seen())
    }
}
