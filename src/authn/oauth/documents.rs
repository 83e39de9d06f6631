//! What a provider publishes: its metadata and its keys. They outlast a reload that leaves their
//! source unchanged, so that an outage of the provider stays harmless.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::cached_document::CachedDocument;
use super::discovery::{self, Metadata};
use super::failure::Failure;
use super::http::Http;
use super::keys::KeySet;
use crate::clock::Clock;
use crate::config::OAuthConfig;

const METADATA_MAX_AGE: Duration = Duration::from_secs(3600);
/// A key that the provider withdraws is trusted for this long at most, while the provider is up.
const KEYS_MAX_AGE: Duration = Duration::from_secs(900);

pub struct Documents {
    /// Only the settings that `has_source_of` compares may be read, as the rest can be outdated.
    source: Arc<OAuthConfig>,
    pub http: Http,
    metadata: Arc<CachedDocument<Metadata>>,
    keys: Arc<CachedDocument<KeySet>>,
    /// The `kid`, if any, of the provider's last token that even a new fetch found no key for.
    pub missed_key: Mutex<Option<Option<String>>>,
}

impl Documents {
    pub fn new(source: Arc<OAuthConfig>, clock: &Clock) -> Arc<Self> {
        Arc::new(Self {
            http: Http::new(source.ca.clone()),
            metadata: CachedDocument::new(clock.clone()),
            keys: CachedDocument::new(clock.clone()),
            missed_key: Mutex::default(),
            source,
        })
    }

    pub fn has_source_of(&self, config: &OAuthConfig) -> bool {
        let issuer = |config: &OAuthConfig| {
            config
                .openid
                .as_ref()
                .map(|openid| (openid.issuer.clone(), openid.discovery_url.clone()))
        };
        issuer(&self.source) == issuer(config)
            && self.source.endpoints == config.endpoints
            && self.source.ca == config.ca
    }

    /// For the provider of a new config. An operator may reload because the provider is back.
    pub fn hand_over(self: &Arc<Self>) -> Arc<Self> {
        self.metadata.end_pause();
        self.keys.end_pause();
        self.clone()
    }

    pub async fn metadata(self: &Arc<Self>) -> Result<Arc<Metadata>, Failure> {
        let fetch = || {
            let documents = self.clone();
            async move { discovery::fetch(&documents.http, &documents.source).await }
        };
        self.metadata.fresh_or_stale(METADATA_MAX_AGE, fetch).await
    }

    pub async fn keys(self: &Arc<Self>) -> Result<Arc<KeySet>, Failure> {
        self.keys.fresh_or_stale(KEYS_MAX_AGE, || self.clone().fetch_keys()).await
    }

    pub async fn keys_younger_than(
        self: &Arc<Self>,
        max_age: Duration,
    ) -> Result<Arc<KeySet>, Failure> {
        self.keys.fresh(max_age, || self.clone().fetch_keys()).await
    }

    async fn fetch_keys(self: Arc<Self>) -> Result<KeySet, Failure> {
        KeySet::fetch(&self.http, &*self.metadata().await?).await
    }
}
