//! A provider's signing keys, and the signatures that they check.

use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Header, Validation};
use serde::Deserialize;

use super::discovery::Metadata;
use super::http::Http;
use super::{Failure, Provider, invalid, text};
use crate::identity::Claims;

/// The least time between fetches for unknown keys, since anyone can send a token with one.
const MIN_AGE: Duration = Duration::from_secs(5);

/// Who handed over a token.
#[derive(Clone, Copy)]
pub enum Presenter {
    /// The provider itself, so a key that is not known yet is worth one fetch at any time.
    Provider,
    Anyone,
}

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
        presenter: Presenter,
    ) -> Result<Claims, Failure> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| {
            invalid(format!("{what} is not a JWT signed with RS, PS, ES256, ES384 or EdDSA"))
        })?;
        if header.alg.family() == AlgorithmFamily::Hmac {
            return Err(invalid(format!(
                "{what} is signed with a shared secret; give the provider a signing key"
            )));
        }
        if let Some(claims) = self.documents.keys().await?.verify(token, &header) {
            return Ok(claims);
        }
        let missed = Some(header.kid.clone());
        let is_news =
            matches!(presenter, Presenter::Provider) && *self.documents.missed_key.lock() != missed;
        let fresh = self
            .documents
            .keys_younger_than(if is_news { Duration::ZERO } else { MIN_AGE })
            .await?;
        if let Some(claims) = fresh.verify(token, &header) {
            return Ok(claims);
        }
        if is_news {
            *self.documents.missed_key.lock() = missed;
        }
        Err(match fresh.candidates(&header).next() {
            Some(_) => invalid(format!("the signature of {what} is wrong")),
            None => {
                invalid(format!("{what} is signed with a key that the provider does not publish"))
            }
        })
    }

    pub async fn probe(&self) -> Result<(), Failure> {
        self.metadata().await?;
        if self.config.openid.is_some() && self.documents.keys().await?.0.is_empty() {
            return Err(invalid("the provider publishes no signing key that Doorward can use"));
        }
        Ok(())
    }
}

impl KeySet {
    pub async fn fetch(http: &Http, metadata: &Metadata) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<Claims>,
        }

        let url =
            metadata.jwks.as_ref().ok_or_else(|| invalid("the metadata has no usable jwks_uri"))?;
        let document: Document = http.get(url, None).await?.json()?;
        // One key of a kind that we do not know must not spoil the others (RFC 7517 §5).
        Ok(Self(document.keys.into_iter().filter_map(Key::read).collect()))
    }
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
        signature_only.validate_exp = false;
        signature_only.validate_aud = false;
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
