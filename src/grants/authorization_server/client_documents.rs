//! Client ID metadata documents: the client's id is an HTTPS URL, and its metadata is there.
//!
//! A stranger chooses that URL, so the fetch must not reach anything inside the network. It goes
//! only to public addresses, to the very ones that were checked, through no proxy, and follows no
//! redirect.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode, header};
use moka::sync::Cache;
use serde::Deserialize;
use url::Url;

use super::client::{Client, ClientMetadata, MAX_CLIENT_ID_BYTES};
use super::public_address::may_fetch_from;
use crate::attempt_limits::{Limit, RateLimiter};
use crate::clock::{Clock, Time};
use crate::config::Config;
use crate::request::{Fault, RequestInfo, causes, is_loopback, list_items, unbracketed};

const MAX_DOCUMENT_BYTES: usize = 5 * 1024;
const DEADLINE: Duration = Duration::from_secs(5);
const DEFAULT_CACHE_TIME: Duration = Duration::from_secs(300);
const LONGEST_CACHE_TIME: Duration = Duration::from_secs(86_400);

pub struct ClientDocuments {
    /// By client id, each with the time until which it may be used.
    cache: Cache<String, (Client, Time)>,
    limiter: Arc<RateLimiter>,
    /// A gateway that is itself on loopback is being tried out, perhaps with a client beside it.
    allows_loopback: bool,
    clock: Clock,
}

#[derive(Deserialize)]
struct Document {
    client_id: String,
    #[serde(flatten)]
    metadata: ClientMetadata,
    client_secret: Option<serde_json::Value>,
    client_secret_expires_at: Option<serde_json::Value>,
    token_endpoint_auth_method: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

fn refused(sentence: &'static str) -> Fault {
    Fault::oauth("invalid_client", sentence)
}

impl ClientDocuments {
    pub fn new(config: &Config, limiter: Arc<RateLimiter>, clock: Clock) -> Self {
        Self {
            cache: Cache::new(1000),
            allows_loopback: config.public_url.is_loopback(),
            limiter,
            clock,
        }
    }

    /// `user` is whoever is signed in, and each fetch counts against their limit.
    pub async fn client(
        &self,
        id: &str,
        user: &str,
        request: &RequestInfo,
    ) -> Result<Client, Fault> {
        let url = self
            .url_of(id)
            .ok_or_else(|| refused("The app’s id is not a plain HTTPS URL with a path."))?;
        if let Some((client, until)) = self.cache.get(id)
            && self.clock.now() < until
        {
            return Ok(client);
        }
        self.limiter.charge(&[Limit::client_documents(user)], request, Some(user)).await?;
        let fetched = tokio::time::timeout(DEADLINE, self.fetch(&url)).await;
        // The page gives no cause, which would tell a user about the network inside.
        let (body, cache_time) =
            fetched.unwrap_or(Err("no answer within 5 seconds".into())).map_err(|cause| {
                refused("The app’s description could not be fetched.").because(format!(
                    "the client's document on {}: {cause}",
                    url.host_str().unwrap_or_default()
                ))
            })?;
        let client = read(&url, &body)?;
        self.cache.insert(id.into(), (client.clone(), self.clock.now() + cache_time));
        Ok(client)
    }

    /// An id that the parser would respell has a dot segment, a default port or the like.
    fn url_of(&self, id: &str) -> Option<Url> {
        let url = Url::parse(id).ok()?;
        let is_plain = id.len() <= MAX_CLIENT_ID_BYTES
            && url.as_str() == id
            && url.scheme() == "https"
            && url.path() != "/"
            && url.username().is_empty()
            && url.password().is_none()
            && url.fragment().is_none()
            && (url.port().is_none() || self.allows_loopback && is_loopback(url.host_str()?));
        is_plain.then_some(url)
    }

    /// The body, and how long it may be cached.
    async fn fetch(&self, url: &Url) -> Result<(Vec<u8>, Duration), String> {
        let (host, port) = (url.host_str().unwrap_or_default(), url.port().unwrap_or(443));
        let found = tokio::net::lookup_host((unbracketed(host), port)).await;
        let addresses: Vec<SocketAddr> = found.map_err(|error| error.to_string())?.collect();
        if !may_fetch_from(addresses.iter().map(SocketAddr::ip), self.allows_loopback) {
            return Err("its address is not a public one".into());
        }
        let failed = |error: reqwest::Error| causes(&error.without_url());
        let client = crate::tls::http_client(&[])
            .no_proxy()
            .resolve_to_addrs(host, &addresses)
            .build()
            .map_err(failed)?;
        let mut response = client
            .get(url.clone())
            .header(header::ACCEPT, "application/json")
            .send()
            .await
            .map_err(failed)?;
        if response.status() != StatusCode::OK {
            return Err(format!("the answer is {}", response.status()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if body.len() + chunk.len() > MAX_DOCUMENT_BYTES {
                return Err("it is over 5 KiB".into());
            }
            body.extend_from_slice(&chunk);
        }
        Ok((body, cache_time(response.headers())))
    }
}

fn read(url: &Url, body: &[u8]) -> Result<Client, Fault> {
    let document: Document = serde_json::from_slice(body)
        .map_err(|_| refused("The app’s description is not the JSON that was expected."))?;
    if document.client_id != url.as_str() || document.metadata.client_name.is_none() {
        return Err(refused("The app’s description has no name, or is that of another app."));
    }
    let can_be_public = match (
        &document.token_endpoint_auth_methods_supported,
        &document.token_endpoint_auth_method,
    ) {
        (Some(methods), _) => methods.iter().any(|method| method == "none"),
        (None, method) => method.as_deref().is_none_or(|method| method == "none"),
    };
    if !can_be_public
        || document.client_secret.is_some()
        || document.client_secret_expires_at.is_some()
    {
        return Err(refused(
            "The app wants to prove itself with a secret or a key, which is not possible here.",
        ));
    }
    Client::new(document.client_id, url.host_str().map(From::from), document.metadata)
}

fn cache_time(headers: &HeaderMap) -> Duration {
    let seconds = list_items(headers, header::CACHE_CONTROL).filter_map(|item| {
        match &*String::from_utf8_lossy(item).to_ascii_lowercase() {
            "no-store" | "no-cache" => Some(0),
            other => other.strip_prefix("max-age=")?.parse().ok(),
        }
    });
    seconds.min().map_or(DEFAULT_CACHE_TIME, Duration::from_secs).min(LONGEST_CACHE_TIME)
}
