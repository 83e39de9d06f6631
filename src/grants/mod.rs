//! Grants: a person's leave for a program to act in their name. A personal token, a terminal's
//! sign-in and an MCP client's authorization are all one kind of record.
//!
//! | Step | Where |
//! |---|---|
//! | create, list, revoke | this file |
//! | exchange a code or a refresh token | `exchange.rs` |
//! | validate the token of a request | `validate.rs` |

pub mod authorization_server;
mod exchange;
mod record;
mod records;
mod token;
mod validate;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use crate::admission::Restrictions;
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::secret::Secret;
use crate::session::{AccessError, ActiveSession, Sessions, Standing};
use crate::store::{Store, StoreError};
pub use exchange::{ExchangeError, Redemption};
use record::Secrets;
pub use record::{CodeBinding, Grant, Kind};
use records::Records;
pub use token::{Token, looks_like_token};
use token::{TokenKind, new_id};
use validate::GrantCache;
pub use validate::{ActiveGrant, GrantError};

pub const MAX_PER_USER: usize = 50;

/// The grants of one config.
pub struct Grants {
    config: Arc<Config>,
    records: Records,
    sessions: Arc<Sessions>,
    cache: GrantCache,
    clock: Clock,
}

/// What the owner has agreed to.
pub struct NewGrant {
    pub kind: Kind,
    pub name: String,
    pub restrictions: Restrictions,
    /// It is cut to what the config allows.
    pub lifetime: Duration,
    /// `None` for a personal token. An OAuth client gets a code, which it exchanges for tokens.
    pub code: Option<CodeBinding>,
}

pub enum CreateError {
    /// The owner has [`MAX_PER_USER`] personal tokens.
    TooMany,
    Store(StoreError),
}

/// A grant as lists show it.
pub struct Listed {
    pub grant: Grant,
    pub expires: Time,
    pub status: Status,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Active,
    /// It was approved, and its client has not fetched its tokens yet.
    Pending,
    Paused,
}

impl Grants {
    pub fn new(
        config: &Arc<Config>,
        store: Arc<dyn Store>,
        sessions: Arc<Sessions>,
        clock: &Clock,
    ) -> Self {
        Self {
            records: Records::new(config.clone(), store, clock.clone()),
            cache: GrantCache::default(),
            config: config.clone(),
            clock: clock.clone(),
            sessions,
        }
    }

    /// Returns the grant with its personal token or its code, which is not kept.
    pub async fn create(
        &self,
        owner: &ActiveSession,
        new: NewGrant,
    ) -> Result<(Grant, Secret), CreateError> {
        let (id, now) = (new_id(), self.clock.now());
        let token = Token::random(
            if new.code.is_some() { TokenKind::Code } else { TokenKind::Personal },
            &id,
        );
        let hash = Token::hash_of(&token);
        let grant = Grant {
            id,
            kind: new.kind,
            name: new.name,
            owner: self.sessions.snapshot(owner).await?,
            restrictions: new.restrictions,
            created: now,
            expires: now + new.lifetime.min(self.config.grant_lifetime()),
            last_used: None,
            secrets: match new.code {
                Some(binding) => Secrets::Code { hash, binding },
                None => Secrets::Personal { hash },
            },
        };
        // It is counted once it exists, so that requests at the same time cannot all pass the limit.
        self.records.insert(&grant).await?;
        if let Err(error) = self.make_room_for(&grant).await {
            self.revoke(&grant.id).await?;
            return Err(error);
        }
        Ok((grant, token))
    }

    /// Clients sign in again without revoking what they had, so the ones that have been idle for
    /// longest give way. A personal token never does.
    async fn make_room_for(&self, new: &Grant) -> Result<(), CreateError> {
        let own = self.list(Some(&new.user())).await?;
        let surplus = own.len().saturating_sub(MAX_PER_USER);
        let mut clients: Vec<_> = own
            .iter()
            .map(|listed| &listed.grant)
            .filter(|grant| grant.kind != Kind::Personal && grant.id != new.id)
            .collect();
        clients.sort_by_key(|grant| grant.last_used.unwrap_or(grant.created));
        for idle in clients.get(..surplus).ok_or(CreateError::TooMany)? {
            self.revoke(&idle.id).await?;
        }
        Ok(())
    }

    /// The grants of a user, or of everyone, the newest first.
    pub async fn list(&self, user: Option<&str>) -> Result<Vec<Listed>, StoreError> {
        let mut listed = self.describe_all(self.records.ids(user).await?).await?;
        listed.sort_by_key(|listed| std::cmp::Reverse(listed.grant.created));
        Ok(listed)
    }

    /// A part of everyone's grants, and whether there are more.
    pub async fn page(&self, skip: usize, count: usize) -> Result<(Vec<Listed>, bool), StoreError> {
        let ids = self.records.ids(None).await?;
        let has_more = ids.len() > skip + count;
        Ok((
            self.describe_all(ids.into_iter().rev().skip(skip).take(count).collect()).await?,
            has_more,
        ))
    }

    /// Returns the grant if there was one.
    pub async fn revoke(&self, id: &str) -> Result<Option<Grant>, StoreError> {
        let revoked = self.records.delete(id).await?;
        self.cache.forget(id);
        Ok(revoked)
    }

    pub async fn revoke_all_of(&self, user: &str) -> Result<(), StoreError> {
        for id in self.records.ids(Some(user)).await? {
            self.revoke(&id).await?;
        }
        Ok(())
    }

    async fn describe_all(&self, ids: Vec<String>) -> Result<Vec<Listed>, StoreError> {
        let reads = stream::iter(ids).map(|id| async move { self.describe(&id).await });
        let found: Vec<_> = reads.buffered(8).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    /// `None` if it has ended. One that its owner's account or the config has ended is deleted here,
    /// so that no grant which the lists leave out can come back.
    async fn describe(&self, id: &str) -> Result<Option<Listed>, StoreError> {
        let Some(grant) = self.records.get(id).await? else { return Ok(None) };
        let status = match (self.sessions.standing(&grant.owner).await, &grant.secrets) {
            (Err(AccessError::Ended(_)), _) => return self.revoke(id).await.map(|_| None),
            (Err(AccessError::Unavailable(fault)), _) => {
                return Err(StoreError::Down(fault.cause.unwrap_or_default().into()));
            }
            (Ok(Standing::Paused), _) => Status::Paused,
            (Ok(Standing::Good(_)), Secrets::Code { .. }) => Status::Pending,
            (Ok(Standing::Good(_)), _) => Status::Active,
        };
        Ok(Some(Listed { expires: grant.deadline(&self.config), grant, status }))
    }
}

impl From<StoreError> for CreateError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}
