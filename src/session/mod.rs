//! Sessions: one lifecycle over two backends, the cookie itself or a server-side store.
//!
//! | Step | Where |
//! |---|---|
//! | create, reissue | `issue.rs` |
//! | validate | `validate.rs`, the only place that decides whether a session counts. It asks `people` about the user. |
//! | refresh | `refresh.rs` |
//! | end | `end.rs` |

mod active;
mod backend;
mod cookies;
mod device;
mod end;
mod header_cache;
mod host_cookie;
mod hosts;
mod issue;
mod method;
mod opened;
mod record;
mod refresh;
mod revocations;
mod validate;

use std::sync::Arc;

use crate::clock::Clock;
use crate::config::Config;
use crate::people::People;
use crate::store::{Store, StoreError};
pub use active::ActiveSession;
pub use backend::SessionPage;
use backend::{Backend, CookieBackend, CookieMemory, StoreBackend};
pub use cookies::{Cookies, MAX_PARTS, pairs as cookie_pairs};
pub use device::Device;
pub use header_cache::{Assertion, HeaderCache, ReadyHeaders};
pub use hosts::{hands_over_to, hands_over_to_origin, why_no_sign_in};
pub use method::{Entrance, Outage, RefreshOutcome, SignInMethod, SignInMethods};
pub use record::{ClaimSources, ProviderTokens, Refresh, Session, SessionScope};
use refresh::RefreshAttempts;
use revocations::RevocationList;
pub use validate::Usage;

const MAX_REVOCATIONS: usize = 200_000;

/// The sessions of one config.
pub struct Sessions {
    config: Arc<Config>,
    clock: Clock,
    pub cookies: Arc<Cookies>,
    /// For the hosts that those cookies do not reach.
    pub host_only_cookies: Arc<Cookies>,
    backend: Box<dyn Backend>,
    memory: SessionMemory,
    pub methods: Arc<SignInMethods>,
    people: Arc<People>,
}

/// What the process remembers about sessions. It outlasts a reload.
#[derive(Clone)]
pub struct SessionMemory {
    revocations: Arc<RevocationList>,
    refreshes: RefreshAttempts,
    cookies: CookieMemory,
}

impl Default for SessionMemory {
    fn default() -> Self {
        Self {
            revocations: RevocationList::new(MAX_REVOCATIONS).into(),
            refreshes: RefreshAttempts::default(),
            cookies: CookieMemory::default(),
        }
    }
}

impl Sessions {
    /// Without a `store`, sessions live in their cookies.
    pub fn new(
        methods: Arc<SignInMethods>,
        people: Arc<People>,
        memory: SessionMemory,
        store: Option<Arc<dyn Store>>,
        clock: Clock,
    ) -> Self {
        let config = methods.config.clone();
        let cookies = Arc::new(Cookies::new(&config.session.cookie));
        let in_cookie = CookieBackend::new(
            methods.clone(),
            cookies.name(),
            memory.cookies.clone(),
            memory.revocations.clone(),
            clock.clone(),
        );
        let backend: Box<dyn Backend> = match store {
            Some(store) => Box::new(StoreBackend::new(
                methods.clone(),
                store,
                in_cookie,
                memory.revocations.clone(),
                clock.clone(),
            )),
            None => Box::new(in_cookie),
        };
        let host_only_cookies = Arc::new(cookies.host_only());
        Self { config, clock, cookies, host_only_cookies, backend, memory, methods, people }
    }

    /// The sessions of a user, or of everyone, by key and oldest first. `None` for cookie
    /// sessions, which cannot be listed.
    pub async fn list(
        &self,
        user: Option<&str>,
    ) -> Result<Option<Vec<(String, Session)>>, StoreError> {
        let Some(stored) = self.backend.stored() else { return Ok(None) };
        stored.list(user).await.map(Some)
    }

    /// A part of everyone's sessions. `None` for cookie sessions.
    pub async fn page(&self, skip: usize, count: usize) -> Result<Option<SessionPage>, StoreError> {
        let Some(stored) = self.backend.stored() else { return Ok(None) };
        stored.page(skip, count).await.map(Some)
    }

    /// Frees the memory of what has expired.
    pub async fn sweep(&self) -> Result<(), StoreError> {
        self.memory.revocations.sweep(self.clock.now());
        self.backend.cache().sweep();
        match self.backend.stored() {
            Some(stored) => stored.store().sweep().await,
            None => Ok(()),
        }
    }
}
