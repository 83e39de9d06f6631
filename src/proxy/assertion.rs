//! `{assertion}`: the identity as a JWT, so that an app need not trust the network.

use std::sync::{Arc, OnceLock};

use http::HeaderValue;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use serde_json::{Value, json};

use super::forwarded_identity::ForwardedIdentity;
use crate::config::{Config, SigningKey};
use crate::request::{Fault, RequestInfo};
use crate::seal::derive_key;
use crate::session::Assertion;

/// For how many origins an identity's assertions are kept.
const KEPT: usize = 8;

pub struct Assertions {
    config: Arc<Config>,
    keys: OnceLock<Result<Vec<(SigningKey, Jwk)>, Fault>>,
}

impl Assertions {
    pub fn new(config: Arc<Config>) -> Self {
        Self { config, keys: OnceLock::new() }
    }

    pub fn jwks(&self) -> Result<Value, Fault> {
        Ok(json!({ "keys": self.keys()?.iter().map(|(_, public)| public).collect::<Vec<_>>() }))
    }

    /// `None` for a host that is not the gateway's own. A new one is signed only if none is kept that
    /// is for this origin, says the same, and is young enough.
    pub fn token<'r>(
        &self,
        forwarded: ForwardedIdentity<'_>,
        info: &RequestInfo,
        roles: impl Iterator<Item = &'r str> + Clone,
    ) -> Result<Option<HeaderValue>, Fault> {
        let (identity, now) = (forwarded.caller.identity, forwarded.caller.now);
        let mut kept = forwarded.header_cache.assertions.lock();
        kept.retain(|assertion| now < assertion.renew_at);
        if let Some(fitting) =
            kept.iter().find(|kept| info.is_at(&kept.audience) && roles.clone().eq(&kept.roles))
        {
            return Ok(Some(fitting.token.clone()));
        }

        let (audience, roles) = (info.origin(), roles.map(String::from).collect::<Vec<_>>());
        if !self.config.is_own_host(&audience.host) {
            tracing::warn!(
                request_id = info.id_text(),
                host = audience.host,
                "no assertion is signed for this host; name it in a route's `hosts`"
            );
            return Ok(None);
        }
        let lifetime = self.config.assertion.lifetime;
        let mut claims = json!({
            "iss": self.config.public_url.to_string(), "aud": audience.to_string(), "sub": identity.user(), "iat": now.secs(),
            "exp": (now + lifetime).0.div_ceil(1000), "provider": identity.provider, "email": identity.email,
            "name": identity.name, "preferred_username": identity.username, "groups": identity.groups, "roles": roles,
        });
        if let Value::Object(claims) = &mut claims {
            claims.retain(|_, value| !value.is_null());
        }
        let (key, _) = self.keys()?.first().ok_or_else(|| unsigned("there is no key"))?;
        let token =
            HeaderValue::try_from(key.sign(&claims).map_err(unsigned)?).map_err(unsigned)?;
        kept.insert(
            0,
            Assertion { audience, roles, renew_at: now + lifetime / 2, token: token.clone() },
        );
        kept.truncate(KEPT);
        Ok(Some(token))
    }

    fn keys(&self) -> Result<&[(SigningKey, Jwk)], Fault> {
        let keys = self.keys.get_or_init(|| {
            let derived = |secret| {
                (0..8).find_map(|round| {
                    SigningKey::from_scalar(derive_key(secret, &format!("assertion key {round}")))
                })
            };
            let keys = match &self.config.assertion.keys[..] {
                [] => self.config.session.secrets.iter().filter_map(derived).collect(),
                given => given.to_vec(),
            };
            keys.into_iter().map(published).collect()
        });
        keys.as_deref().map_err(Fault::clone)
    }
}

/// The key's id is its thumbprint (RFC 7638), on which every replica agrees.
fn published(mut key: SigningKey) -> Result<(SigningKey, Jwk), Fault> {
    let mut public = Jwk::from_encoding_key(&key.key, key.header.alg).map_err(unsigned)?;
    key.header.kid = Some(public.thumbprint(ThumbprintHash::SHA256).map_err(unsigned)?);
    public.common.key_id.clone_from(&key.header.kid);
    public.common.public_key_use = Some(PublicKeyUse::Signature);
    Ok((key, public))
}

/// The request is refused, since an app might take one without the header for an anonymous one.
fn unsigned(cause: impl std::fmt::Display) -> Fault {
    Fault::internal(format!("cannot sign {{assertion}}: {cause}"))
}
