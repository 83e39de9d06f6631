//! A certificate and its key: for `tls`, and for an upstream that asks for one.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::yaml::{At, Place};
use crate::secret::Secret;

#[derive(Clone, Debug)]
pub struct KeyPair(pub Arc<CertifiedKey>);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyPairFile {
    /// A PEM file with the certificate, followed by its chain.
    cert: At<String>,
    /// A PEM file with the private key.
    key: At<String>,
}

impl KeyPairFile {
    pub fn check(self, checker: &mut Checker) -> Option<KeyPair> {
        let chain = checker.certificates(&self.cert);
        let key = checker.secret_file(self.key.place, &self.key)?;
        KeyPair::new(chain, &key, self.key.place, checker)
    }
}

impl KeyPair {
    /// An empty `chain` has been reported already, or is left out by `--no-secrets`.
    pub(super) fn new(
        chain: Vec<CertificateDer<'static>>,
        key: &Secret,
        place: Place,
        checker: &mut Checker,
    ) -> Option<Self> {
        let key = PrivateKeyDer::from_pem_slice(key.expose().as_bytes());
        let key = checker.take(
            place,
            key.map_err(|_| "the file holds no unencrypted private key in PEM form"),
        )?;
        let chain = Some(chain).filter(|chain| !chain.is_empty())?;
        let pair = CertifiedKey::from_der(chain, key, &crate::tls::provider())
            .map_err(|error| format!("this key does not go with the certificate ({error})"));
        checker.take(place, pair).map(|pair| Self(pair.into()))
    }
}

/// Compares only the certificates: each key has been checked against its own, so the keys are equal too.
impl PartialEq for KeyPair {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}
