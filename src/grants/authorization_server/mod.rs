//! The OAuth 2.1 authorization server, as far as MCP clients and `doorward login` need one. It has
//! public clients only, and no scopes. What it hands out are the tokens of `grants`.

mod client;
mod client_documents;
mod device;
mod public_address;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::attempt_limits::RateLimiter;
use crate::clock::Clock;
use crate::config::Config;
use crate::grants::Grants;
use crate::request::Fault;
use crate::seal::Sealer;
use crate::session::ActiveSession;
use crate::store::Store;
pub use client::{Client, ClientMetadata, is_local};
use client_documents::ClientDocuments;
pub use device::{CLI_CLIENT_ID, DEVICE_CODE_GRANT, DeviceRequests, POLL_INTERVAL, UserCode};

/// How long a page that makes a grant can be left open.
const FORM_LIFETIME: Duration = Duration::from_secs(15 * 60);

pub struct AuthorizationServer {
    pub grants: Arc<Grants>,
    pub documents: ClientDocuments,
    pub devices: DeviceRequests,
    forms: Sealer,
    clock: Clock,
}

impl AuthorizationServer {
    pub fn new(
        config: &Config,
        grants: Arc<Grants>,
        store: Arc<dyn Store>,
        limiter: Arc<RateLimiter>,
        clock: &Clock,
    ) -> Self {
        Self {
            documents: ClientDocuments::new(config, limiter, clock.clone()),
            devices: DeviceRequests::new(config, store, clock.clone()),
            forms: Sealer::new(&config.session.secrets, "approval"),
            clock: clock.clone(),
            grants,
        }
    }

    /// The hidden field of a form that makes a grant. It holds what the page has shown, and proves
    /// that this session was shown it, so no other site or session can send the form.
    pub fn seal_form(&self, page: &str, session: &ActiveSession, shown: &impl Serialize) -> String {
        self.forms.seal(
            &format!("{page} {}", session.key()),
            shown,
            self.clock.now() + FORM_LIFETIME,
        )
    }

    pub fn open_form<T: DeserializeOwned>(
        &self,
        page: &str,
        session: &ActiveSession,
        sealed: &str,
    ) -> Result<T, Fault> {
        let opened =
            self.forms.open(&format!("{page} {}", session.key()), sealed, self.clock.now());
        opened.map(|opened| opened.value).ok_or_else(|| Fault {
            title: "This page has expired",
            ..Fault::bad_request("Nothing was approved. Please start again.")
        })
    }
}
