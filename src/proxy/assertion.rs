//! `{assertion}`: the identity as a JWT, so that an app need not trust the network.

use std::sync::{Arc, OnceLock};

use http::HeaderValue;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use serde_json::{Value, json};

use super::forwarded_identity::ForwardedIdentity;
use crate::config::{Config, SigningKey};
use crate::request::RequestInfo;

use crate::seal::derive_key;
use crate::session::Assertion;

/// For how many origins an identity's assertions are kept.
const KEPT: usize = 8;

pub struct Assertions {
    config: Arc<Config>,
    keys: OnceLock<Vec<(SigningKey, Jwk)>>,
}

impl Assertions {
    pub fn new(config: Arc<Config>) -> Self {
        Self { config, keys: OnceLock::new() }
    }

    pub fn jwks(&self) -> Value {
        json!({ "keys": self.keys().iter().map(|(_, public)| public).collect::<Vec<_>>() })
    }

    /// `None` for a host that is not the gateway's own. Signs one only if none is kept that is for this origin, says the same, and is young enough.
    pub fn token<'r>(
        &self,
        forwarded: ForwardedIdentity<'_>,
        info: &RequestInfo,
        roles: impl Iterator<Item = &'r str> + Clone,
    ) -> Option<HeaderValue> {
        let (identity, now) = (forwarded.caller.identity, forwarded.caller.now);
        let mut kept = forwarded.header_cache.assertions.lock();
        kept.retain(|assertion| now < assertion.renew_at);
        if let Some(fitting) =
            kept.iter().find(|kept| info.is_at(&kept.audience) && roles.clone().eq(&kept.roles))
        {
            return Some(fitting.token.clone());
        }

        let (audience, roles) = (info.origin(), roles.map(String::from).collect::<Vec<_>>());
        if !self.config.is_own_host(&audience.host) {
            tracing::warn!(
                request_id = info.id_text(),
                host = audience.host,
                "no assertion is signed for this host; name it in a route's `hosts`"
            );
            return None;
        }
        let lifetime = self.config.assertion.lifetime;
        let mut claims = json!({
            "iss": self.config.public_url.to_string(), "aud": audience.to_string(), "sub": identity.user(), "iat": now.secs(),
            "exp": (now + lifetime).0.div_ceil(1000), "provider": identity.provider, "email": identity.email,
            "name": identity.name, "preferred_username": identity.username, "groups": identity.groups, "roles": roles,
        });
        claims.as_object_mut()?.retain(|_, value| !value.is_null());
        let token = HeaderValue::try_from(self.keys().first()?.0.sign(&claims).ok()?).ok()?;
        kept.insert(
            0,
            Assertion { audience, roles, renew_at: now + lifetime / 2, token: token.clone() },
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
            let keys = match &self.config.assertion.keys[..] {
                [] => self.config.session.secrets.iter().filter_map(derived).collect(),
                given => given.to_vec(),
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
