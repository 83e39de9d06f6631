//! All OAuth providers of a config.

use std::sync::Arc;

use super::Provider;
use super::documents::Documents;
use crate::clock::Clock;
use crate::config::Config;
use crate::session::Session;

pub struct Providers(Vec<Arc<Provider>>);

impl Providers {
    /// `earlier` are the providers before a reload, whose metadata and keys are taken over.
    pub fn new(config: &Config, earlier: Option<&Self>, clock: &Clock) -> Self {
        let providers = config.providers.iter().filter_map(|provider| {
            let oauth = provider.oauth()?;
            let mut known =
                earlier.into_iter().flat_map(Self::iter).map(|earlier| &earlier.documents);
            let documents = match known.find(|documents| documents.has_source_of(oauth)) {
                Some(documents) => documents.hand_over(),
                None => Documents::new(oauth.clone(), clock),
            };
            Some(
                Provider::new(&provider.id, oauth.clone(), documents, config, clock.clone()).into(),
            )
        });
        Self(providers.collect())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Provider>> {
        self.0.iter()
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Provider>> {
        self.iter().find(|provider| provider.id == id)
    }

    /// The provider that vouches for a valid session. `None` for a linked identity, whose account does.
    pub fn of(&self, session: &Session) -> Option<&Arc<Provider>> {
        self.get(&session.identity.provider)
    }

    /// Reads each provider's metadata in the background, so that a mistake shows in the log early.
    pub fn warm_up(&self) {
        for provider in self.iter().cloned() {
            tokio::spawn(async move {
                // Reading the certificates takes a while, and this thread also accepts connections.
                let _ = tokio::task::spawn_blocking(crate::tls::system_roots).await;
                if let Err(cause) = provider.metadata().await {
                    tracing::warn!(provider = provider.id, %cause, "the provider is not ready; it is tried again when needed");
                }
            });
        }
    }
}
