//! A caller that is a program, and proves who it is on each request.

use crate::identity::Identity;
use crate::secret::Secret;
use crate::session::{HeaderCache, ProviderTokens};

pub struct ApiClient {
    pub identity: Identity,
    pub user: String,
    /// A bearer token, for the `{access_token}` placeholder.
    pub tokens: Option<ProviderTokens>,
    pub header_cache: HeaderCache,
    pub(super) credential: ApiCredential,
}

/// What is needed to check the caller again while a stream is open.
pub(super) enum ApiCredential {
    KeyHash(String),
    Bearer(Secret),
}

impl ApiClient {
    pub(super) fn new(identity: Identity, credential: ApiCredential) -> Self {
        let tokens = match &credential {
            ApiCredential::KeyHash(_) => None,
            ApiCredential::Bearer(token) => Some(ProviderTokens {
                access_token: Some(token.clone()),
                ..ProviderTokens::default()
            }),
        };
        Self {
            user: identity.user(),
            identity,
            tokens,
            header_cache: HeaderCache::default(),
            credential,
        }
    }
}
