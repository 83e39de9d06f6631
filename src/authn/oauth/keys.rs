//! A provider's signing keys, and the signatures that they check.

use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Header, Validation};
use serde::Deserialize;

use super::{Failure, Provider, invalid, text};
use crate::identity::Claims;

/// A key that the provider withdraws is trusted for this long at most, while the provider is up.
const MAX_AGE: Duration = Duration::from_secs(900);
/// The least time between fetches for unknown keys, since anyone can send a token with one.
const MIN_AGE: Duration = Duration::from_secs(5);

pub struct KeySet(Vec<Key>);

struct Key {
    id: Option<String>,
    algorithm: Option<String>,
    key: DecodingKey,
}

impl Provider {
    /// The claims of a JWT that one of the provider's keys signed. Nothing else is checked.
    pub(super) async fn verify_signature(
        &self,
        what: &str,
        token: &str,
    ) -> Result<Claims, Failure> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| {
            invalid(format!("{what} is not a JWT signed with RS, PS, ES256, ES384 or EdDSA"))
        })?;
        if header.alg.family() == AlgorithmFamily::Hmac {
            return Err(invalid(format!(
                "{what} is signed with a shared secret; give the provider a signing key"
            )));
        }
        let keys = |max_age| self.keys.get(max_age, || self.clock.now(), self.fetch_keys());
        let known = keys(MAX_AGE)
            .await
            .or_else(|failure| self.keys.stale(self.clock.now()).ok_or(failure))?;
        match known.verify(token, &header) {
            Some(claims) => Ok(claims),
            None => {
                let fresh = keys(MIN_AGE).await?;
                fresh.verify(token, &header).ok_or_else(|| match fresh.candidates(&header).next() {
                    Some(_) => invalid(format!("the signature of {what} is wrong")),
                    None => invalid(format!(
                        "{what} is signed with a key that the provider does not publish"
                    )),
                })
            }
        }
    }

    pub async fn probe(&self) -> Result<(), Failure> {
        self.metadata().await?;
        if self.config.openid.is_some() && self.fetch_keys().await?.0.is_empty() {
            return Err(invalid("the provider publishes no signing key that Doorward can use"));
        }
        Ok(())
    }

    async fn fetch_keys(&self) -> Result<KeySet, Failure> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<Claims>,
        }
        let metadata = self.metadata().await?;
        let url =
            metadata.jwks.as_ref().ok_or_else(|| invalid("the metadata has no usable jwks_uri"))?;
        let document: Document = self.http.get(url, None).await?.json()?;
        // One key of a kind that we do not know must not spoil the others (RFC 7517 §5).
        Ok(KeySet(document.keys.into_iter().filter_map(Key::read).collect()))
    }
}

impl KeySet {
    fn candidates(&self, header: &Header) -> impl Iterator<Item = &Key> {
        let algorithm = format!("{:?}", header.alg);
        self.0.iter().filter(move |key| {
            key.key.family() == header.alg.family()
                && key.algorithm.as_ref().is_none_or(|only| *only == algorithm)
                && (header.kid.is_none() || key.id == header.kid)
        })
    }

    fn verify(&self, token: &str, header: &Header) -> Option<Claims> {
        // The library would check times against the system's clock; `jwt` checks the claims.
        let mut signature_only = Validation::new(header.alg);
        signature_only.required_spec_claims.clear();
        (signature_only.validate_exp, signature_only.validate_aud) = (false, false);
        self.candidates(header)
            .find_map(|key| jsonwebtoken::decode(token, &key.key, &signature_only).ok())
            .map(|data| data.claims)
    }
}

impl Key {
    fn read(fields: Claims) -> Option<Self> {
        if text(&fields, "use").is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        let (id, algorithm) = (text(&fields, "kid"), text(&fields, "alg"));
        let jwk: Jwk = serde_json::from_value(fields.into()).ok()?;
        Some(Self { id, algorithm, key: DecodingKey::from_jwk(&jwk).ok()? })
    }
}
