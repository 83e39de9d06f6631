//! `{assertion}`: the identity as a JWT, so that an app need not trust the network.

use std::sync::OnceLock;
use std::time::Duration;

use http::HeaderValue;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use serde_json::{Value, json};

use super::forwarded_identity::ForwardedIdentity;
use crate::config::{Config, SigningKey};
use crate::request::RequestInfo;
use crate::secret::Secret;
use crate::session::{Assertion, derive_key};

/// For how many origins an identity's assertions are kept.
const KEPT: usize = 8;

pub struct Assertions {
    issuer: String,
    lifetime: Duration,
    given: Vec<SigningKey>,
    secrets: Vec<Secret>,
    keys: OnceLock<Vec<(SigningKey, Jwk)>>,
}

impl Assertions {
    pub fn new(config: &Config) -> Self {
        Self {
            issuer: config.public_url.to_string(),
            lifetime: config.assertion.lifetime,
            given: config.assertion.keys.clone(),
            secrets: config.session.secrets.clone(),
            keys: OnceLock::new(),
        }
    }

    pub fn jwks(&self) -> Value {
        json!({ "keys": self.keys().iter().map(|(_, public)| public).collect::<Vec<_>>() })
    }

    /// Signs one only if none is kept that is for this origin, says the same, and is young enough.
    pub fn token<'r>(
        &self,
        subject: ForwardedIdentity<'_>,
        info: &RequestInfo,
        roles: impl Iterator<Item = &'r str> + Clone,
    ) -> Option<HeaderValue> {
        let (identity, now) = (subject.caller.identity, subject.caller.now);
        let mut kept = subject.header_cache.assertions.lock();
        kept.retain(|assertion| now < assertion.renew_at);
        if let Some(fitting) =
            kept.iter().find(|kept| info.is_at(&kept.audience) && roles.clone().eq(&kept.roles))
        {
            return Some(fitting.token.clone());
        }

        let (audience, roles) = (info.origin(), roles.map(String::from).collect::<Vec<_>>());
        let mut claims = json!({
            "iss": self.issuer, "aud": audience.to_string(), "sub": identity.user(), "iat": now.secs(),
            "exp": (now + self.lifetime).0.div_ceil(1000), "provider": identity.provider, "email": identity.email,
            "name": identity.name, "preferred_username": identity.username, "groups": identity.groups, "roles": roles,
        });
        claims.as_object_mut()?.retain(|_, value| !value.is_null());
        let token = HeaderValue::try_from(self.keys().first()?.0.sign(&claims).ok()?).ok()?;
        kept.insert(
            0,
            Assertion { audience, roles, renew_at: now + self.lifetime / 2, token: token.clone() },
        );
        kept.truncate(KEPT);
        Some(token)
    }

    fn keys(&self) -> &[(SigningKey, Jwk)] {
        self.keys.get_or_init(|| {
            let derived = |secret| {
                (0..8).find_map(|round| {
                    SigningKey::from_scalar(derive_key(secret, &format!("assertion key {round}")))
                })
            };
            let keys = if self.given.is_empty() {
                self.secrets.iter().filter_map(derived).collect()
            } else {
                self.given.clone()
            };
            keys.into_iter().filter_map(published).collect()
        })
    }
}

/// The key's id is its thumbprint (RFC 7638), on which every replica agrees.
fn published(mut key: SigningKey) -> Option<(SigningKey, Jwk)> {
    let mut public = Jwk::from_encoding_key(&key.key, key.header.alg).ok()?;
    key.header.kid = Some(public.thumbprint(ThumbprintHash::SHA256).ok()?);
    public.common.key_id.clone_from(&key.header.kid);
    public.common.public_key_use = Some(PublicKeyUse::Signature);
    Some((key, public))
}
