//! A grant lets a program act as a person. A personal token, a terminal's
//! sign-in and an MCP client's authorization are all one kind of record.
//!
//! | Step | Where |
//! |---|---|
//! | create, list, revoke | this file |
//! | exchange a code or a refresh token | `exchange.rs` |
//! | the identity that a grant acts with | `owner.rs` |
//! | validate the token of a request | `validate.rs` |

pub mod authorization_server;
mod exchange;
mod owner;
mod record;
mod token;
mod validate;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use crate::admission::Restrictions;
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::email::Email;
use crate::people::{AccessError, People};
use crate::secret::Secret;
use crate::session::{ActiveSession, Sessions};
use crate::store::{Deleted, Record, Records, Store, StoreError, Stored};
pub use exchange::{ExchangeError, Redemption};
use owner::OwnerState;
pub use record::{CodeBinding, Grant, Kind};
use record::{Secrets, index_of};
pub use token::{Token, looks_like_token};
use token::{TokenKind, new_id};
use validate::GrantCache;
pub use validate::{ActiveGrant, GrantError};

pub const MAX_PER_USER: usize = 50;

/// The grants of one config.
pub struct Grants {
    config: Arc<Config>,
    records: Records<Grant>,
    people: Arc<People>,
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
    /// The session that was to make it has just been ended, or that could not be checked.
    Session(AccessError),
}

/// A grant as lists show it.
pub struct Listed {
    pub grant: Grant,
    pub expires: Time,
    pub status: Status,
    /// The address that apps are given for it.
    pub email: Option<Email>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Active,
    /// It was approved, and its client has not fetched its tokens yet.
    Pending,
    Paused,
    /// This config refuses it, and another could bring it back.
    Unusable,
}

impl Grants {
    pub fn new(
        config: &Arc<Config>,
        store: Arc<dyn Store>,
        sessions: Arc<Sessions>,
        people: Arc<People>,
        clock: &Clock,
    ) -> Self {
        Self {
            records: Records::new(config, store, clock),
            people,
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
            owner: self.snapshot(owner, self.sessions.generation_for(owner).await?).await?,
            restrictions: new.restrictions,
            created: now,
            expires: now + new.lifetime.min(self.config.grant_lifetime()),
            last_used: None,
            secrets: match new.code {
                Some(binding) => Secrets::Code { hash, binding },
                None => Secrets::Personal { hash },
            },
        };
        // It is checked once it exists. So requests at the same time cannot all pass the limit, and
        // whoever ends all of the person's grants meanwhile either finds this one or is noticed here.
        self.records.insert(&grant.id, &grant).await?;
        let checked = async {
            self.people.current_standing(&self.method_of(&grant.owner)?.bind(&grant.owner)).await?;
            self.make_room_for(&grant).await
        };
        if let Err(error) = checked.await {
            self.revoke(&grant.id).await?;
            return Err(error);
        }
        Ok((grant, token))
    }

    /// Clients sign in again without revoking what they had, so the ones that have been idle for
    /// longest give way. A personal token that works never does.
    async fn make_room_for(&self, new: &Grant) -> Result<(), CreateError> {
        let mut own = self.list(Some(&new.user())).await?;
        own.retain(|listed| listed.status != Status::Unusable);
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
        let mut listed = self.describe_all(self.ids(user).await?).await?;
        listed.sort_by_key(|listed| std::cmp::Reverse(listed.grant.created));
        Ok(listed)
    }

    /// A part of everyone's grants, and whether there are more.
    pub async fn page(&self, skip: usize, count: usize) -> Result<(Vec<Listed>, bool), StoreError> {
        let ids = self.ids(None).await?;
        let has_more = ids.len() > skip + count;
        Ok((
            self.describe_all(ids.into_iter().rev().skip(skip).take(count).collect()).await?,
            has_more,
        ))
    }

    /// The ids of a user's grants or of everyone's, whether or not they work. Those that expire
    /// soonest come first.
    pub async fn ids(&self, user: Option<&str>) -> Result<Vec<String>, StoreError> {
        self.records.keys_in(&index_of(user)).await
    }

    /// The users who have a grant that was made under this address, or acts under it now.
    pub async fn users_at(&self, email: &Email) -> Result<Vec<String>, StoreError> {
        let mut users = Vec::new();
        for (_, grant) in self.records.read_all(self.ids(None).await?).await? {
            let owner = &grant.owner;
            let latest =
                self.latest_claims_of(owner).await?.and_then(|latest| latest.identity.email);
            if owner.addresses().chain(&latest).any(|own| own == email) {
                users.push(grant.user());
            }
        }
        Ok(users)
    }

    /// Returns the grant if there was one.
    pub async fn revoke(&self, id: &str) -> Result<Option<Grant>, StoreError> {
        let deleted = self.records.delete(id, |_| None).await?;
        self.cache.forget(id);
        Ok(match deleted {
            Deleted::Record(grant) => Some(grant),
            Deleted::Nothing | Deleted::Unreadable => None,
        })
    }

    /// Returns how many there were.
    pub async fn revoke_all_of(&self, user: &str) -> Result<usize, StoreError> {
        let mut count = 0;
        for id in self.ids(Some(user)).await? {
            count += usize::from(self.revoke(&id).await?.is_some());
        }
        Ok(count)
    }

    /// For a grant whose token is being used. One that a shorter lifetime has ended is deleted
    /// then, so that a longer lifetime does not bring it back.
    async fn read_for_use(&self, id: &str) -> Result<Option<Stored<Grant>>, StoreError> {
        match self.records.read(id).await? {
            Some(stored) if self.clock.now() >= stored.value.deadline(&self.config) => {
                self.revoke(id).await.map(|_| None)
            }
            found => Ok(found),
        }
    }

    async fn describe_all(&self, ids: Vec<String>) -> Result<Vec<Listed>, StoreError> {
        let grants = stream::iter(self.records.read_all(ids).await?);
        let described = grants.map(|(_, grant)| self.describe(grant));
        let found: Vec<_> = described.buffered(8).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    /// `None` if it has ended for good. This changes nothing: the config that a command reads may
    /// not be the gateway's.
    async fn describe(&self, grant: Grant) -> Result<Option<Listed>, StoreError> {
        let expires = grant.deadline(&self.config);
        let mut email = grant.owner.identity.email.clone();
        let status = if self.clock.now() >= expires || self.method_of(&grant.owner).is_err() {
            Status::Unusable
        } else {
            match self.owner_of(&grant.owner).await {
                Err(AccessError::Ended(_) | AccessError::Blocked) => return Ok(None),
                Err(AccessError::Unavailable(fault)) => {
                    return Err(StoreError::Down(fault.cause.unwrap_or_default().into()));
                }
                Ok(OwnerState::Paused) => Status::Paused,
                Ok(OwnerState::Present(owner, _)) => {
                    email = owner.identity.email;
                    let is_pending = matches!(grant.secrets, Secrets::Code { .. });
                    if is_pending { Status::Pending } else { Status::Active }
                }
            }
        };
        Ok(Some(Listed { grant, expires, status, email }))
    }
}

impl From<AccessError> for CreateError {
    fn from(error: AccessError) -> Self {
        Self::Session(error)
    }
}

impl From<StoreError> for CreateError {
    fn from(error: StoreError) -> Self {
        Self::Session(error.into())
    }
}
