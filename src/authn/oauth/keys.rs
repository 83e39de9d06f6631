//! A provider's signing keys, and the signatures that they check.

use std::time::Duration;

use jsonwebtoken::{AlgorithmFamily, Header, Validation};
use serde::Deserialize;

use super::discovery::Metadata;
use super::http::Http;
use super::jwk::Key;
use super::{Failure, Provider, invalid};
use crate::claims::Claims;

/// The least time between fetches for unknown keys, since anyone can send a token with one.
const MIN_AGE: Duration = Duration::from_secs(5);

/// Who handed over a token.
#[derive(Clone, Copy)]
pub enum Presenter {
    /// The provider itself, so a key that is not known yet is worth one fetch at any time.
    Provider,
    Anyone,
}

/// It also holds the keys that cannot be used, to say why a token with one of them is refused.
pub struct KeySet(Vec<Key>);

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
        fresh.check_usable()?;
        Err(invalid(fresh.why_refused(what, &header)))
    }

    pub(super) async fn read_documents(&self) -> Result<(), Failure> {
        self.metadata().await?;
        self.documents.keys().await?.check_usable()
    }
}

impl KeySet {
    pub async fn fetch(http: &Http, metadata: &Metadata) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<serde_json::Value>,
        }

        let url =
            metadata.jwks.as_ref().ok_or_else(|| invalid("the metadata has no usable jwks_uri"))?;
        let document: Document = http.get(url, None).await?.json()?;
        // One key of a kind that we do not know must not spoil the others (RFC 7517 §5).
        let keys: Vec<_> =
            document.keys.iter().filter_map(|key| key.as_object().map(Key::read)).collect();
        for Key { id, key, .. } in keys.iter().filter(|key| !key.is_for_encryption) {
            if let Err(cause) = key {
                tracing::warn!(kid = id.as_deref(), cause, "a key of a provider is skipped");
            }
        }
        Ok(Self(keys))
    }

    /// Without any key that can be used, a token's signature is not wrong but unknown.
    fn check_usable(&self) -> Result<(), Failure> {
        if self.0.iter().any(|key| key.key.is_ok()) {
            return Ok(());
        }
        let skipped = self.0.iter().find_map(|key| key.key.as_ref().err());
        let cause = skipped.map_or(String::new(), |cause| format!("; a key was skipped: {cause}"));
        Err(Failure::Setup(format!(
            "the provider publishes no signing key that Doorward can use{cause}"
        )))
    }

    fn why_refused(&self, what: &str, header: &Header) -> String {
        if self.0.iter().any(|key| key.for_token(header).is_some()) {
            return format!("the signature of {what} is wrong");
        }
        match self
            .0
            .iter()
            .find(|key| header.kid.is_none() || key.id == header.kid)
            .map(|named| &named.key)
        {
            Some(Err(cause)) => format!("{what} is signed with a key that was skipped: {cause}"),
            Some(Ok(_)) => {
                format!("{what} is signed with {:?}, which its key is not for", header.alg)
            }
            None => format!("{what} is signed with a key that the provider does not publish"),
        }
    }

    fn verify(&self, token: &str, header: &Header) -> Option<Claims> {
        // The library would check times against the system's clock; `jwt` checks the claims.
        let mut signature_only = Validation::new(header.alg);
        signature_only.required_spec_claims.clear();
        signature_only.validate_exp = false;
        signature_only.validate_aud = false;
        self.0
            .iter()
            .filter_map(|key| key.for_token(header))
            .find_map(|key| jsonwebtoken::decode(token, key, &signature_only).ok())
            .map(|data| data.claims)
    }
}
