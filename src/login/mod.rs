//! Signing in and out.

mod account;
mod attempt;
mod callback;
mod local;
mod oauth;
mod programs;
mod return_to;
mod show;
mod sign_in;
mod sign_out;

use std::sync::Arc;

use http::StatusCode;
use http::request::Parts;

use crate::accounts::Accounts;
use crate::clock::Clock;
use crate::config::{Config, SameSite};
use crate::mail::Mailer;
use crate::pages::{self, Onward, Pages};
use crate::request::{Fault, Params, Reply, RequestInfo};
use crate::session::{ActiveSession, Sealer, Session, Sessions};
use crate::store::Store;
use crate::telemetry::{SecurityEvent, metrics};
use attempt::Attempts;
use oauth::Provider;
use programs::Programs;
pub use programs::{ApiClient, Credential, new_api_key};
pub use return_to::ReturnTo;

pub struct Login {
    config: Arc<Config>,
    sessions: Arc<Sessions>,
    pages: Arc<Pages>,
    /// Remembers what may be used only once, and counts attempts.
    store: Arc<dyn Store>,
    clock: Clock,
    accounts: Option<Arc<Accounts>>,
    mailer: Option<Mailer>,
    /// Seals what one step of a local sign-in hands to the next.
    forms: Sealer,
    attempts: Attempts,
    programs: Programs,
    oauth: Vec<Arc<Provider>>,
}

/// A request to one of Doorward's own endpoints.
pub struct Call<'a> {
    pub head: &'a Parts,
    pub info: &'a RequestInfo,
    /// The query of a GET, or the form of a POST.
    pub params: Params,
    pub session: Option<Arc<ActiveSession>>,
}

impl Call<'_> {
    pub fn is_post(&self) -> bool {
        self.head.method == http::Method::POST
    }

    fn audit(&self, event: SecurityEvent, user: Option<&str>) {
        event.log(user, None, self.info.client, self.info.id_text());
    }

    fn audit_link(&self, event: SecurityEvent, user: &str, link: &str) {
        event.log(Some(user), Some(link), self.info.client, self.info.id_text());
    }

    fn redirect(&self, location: &str) -> Reply {
        pages::redirect(&self.head.method, location)
    }
}

impl Login {
    pub fn new(
        config: Arc<Config>,
        sessions: Arc<Sessions>,
        pages: Arc<Pages>,
        store: Arc<dyn Store>,
        accounts: Option<Arc<Accounts>>,
        clock: Clock,
    ) -> Self {
        let oauth = config.providers.iter().filter_map(|provider| {
            Some(
                Provider::new(&provider.id, provider.oauth()?.clone(), &config, clock.clone())
                    .into(),
            )
        });
        Self {
            oauth: oauth.collect(),
            programs: Programs::new(&config),
            attempts: Attempts::new(&config, sessions.cookies.clone()),
            mailer: config
                .mail
                .as_ref()
                .map(|mail| Mailer::new(mail, &config.public_url.host, pages.clone())),
            forms: Sealer::new(&config.session.secrets, "local sign-in"),
            accounts,
            config,
            sessions,
            pages,
            store,
            clock,
        }
    }

    /// Reads each provider's metadata in the background, so that a mistake shows in the log early.
    pub fn warm_up(&self) {
        for provider in self.oauth.iter().cloned() {
            tokio::spawn(async move {
                // This thread also accepts the first connections.
                let _ = tokio::task::spawn_blocking(crate::tls::system_roots).await;
                if let Err(cause) = provider.metadata().await {
                    tracing::warn!(provider = provider.id, %cause, "the provider is not ready; it is tried again when needed");
                }
            });
        }
    }

    /// Whether a provider's metadata and keys can be read.
    pub async fn probe(&self, id: &str) -> Result<(), String> {
        self.provider(id)
            .ok_or("there is no such provider")?
            .probe()
            .await
            .map_err(|failure| failure.to_string())
    }

    /// Brings a session that is due up to date with its provider.
    pub async fn refresh(
        &self,
        active: Arc<ActiveSession>,
    ) -> Result<Option<Arc<ActiveSession>>, Fault> {
        let Some(provider) = self.provider_of(&active.session).cloned() else { return Ok(None) };
        let grace = provider.config.outage_grace;
        self.sessions.renew(active, grace, move |session| provider.clone().refresh(session)).await
    }

    fn provider(&self, id: &str) -> Option<&Arc<Provider>> {
        self.oauth.iter().find(|provider| provider.id == id)
    }

    fn provider_name<'a>(&'a self, id: &'a str) -> &'a str {
        self.config
            .providers
            .iter()
            .find(|provider| provider.id == id)
            .map_or(id, |provider| &provider.name)
    }

    /// The provider that answers for a session, which for a linked identity is the account instead.
    fn provider_of(&self, session: &Session) -> Option<&Arc<Provider>> {
        self.provider(&session.grant.as_ref().filter(|_| session.account.is_none())?.provider)
    }

    /// The last step of every way to sign in.
    async fn admit(
        &self,
        call: &Call<'_>,
        session: Session,
        to: &ReturnTo,
    ) -> Result<Reply, Fault> {
        let (user, provider) = (session.identity.user(), session.identity.provider.clone());
        let cookies = self.begin_session(call, session).await?;
        call.audit(SecurityEvent::SIGNED_IN, Some(&user));
        metrics::LOGINS.count([&provider, "success"]);
        // A redirect would still count as coming from the provider's site, and go without the cookie.
        let reply = match self.config.session.cookie.same_site {
            SameSite::Strict => self.page(call, StatusCode::OK, &Onward { url: to.as_str() }),
            _ => call.redirect(to.as_str()),
        };
        Ok(pages::with_cookies(reply, cookies))
    }
}
