//! `tls`, and a certificate with its key, which an upstream may ask for too.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::values::{Listen, Span, WebUrl};
use super::yaml::{At, List, Parsed, Place};
use crate::email::Email;
use crate::request::{Origin, Scheme};
use crate::secret::Secret;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

pub struct TlsConfig {
    /// The first is for a client that names no host, or one that no certificate has.
    pub files: Vec<KeyPair>,
    pub acme: Option<AcmeConfig>,
    pub redirect_http: Option<SocketAddr>,
    pub hsts: Option<Duration>,
}

#[derive(Clone, PartialEq)]
pub struct AcmeConfig {
    pub email: Option<Email>,
    pub storage: PathBuf,
    pub directory: url::Url,
    pub ca: Vec<CertificateDer<'static>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TlsFile {
    /// A PEM file with the certificate, followed by its chain. It is read again when it changes.
    cert: Option<At<String>>,
    /// A PEM file with the private key.
    key: Option<At<String>>,
    /// More certificates. Each client gets the first that is for the host that it asks for.
    certificates: Option<List<KeyPairFile>>,
    /// Gets and renews a certificate for `public_url` and each exact host in `routes` that no file is for.
    acme: Option<At<AcmeFile>>,
    /// A second address, such as `:80`, that redirects http to https. Default: none.
    redirect_http: Option<At<Parsed<Listen>>>,
    /// Tells browsers to use only https for this long, such as `365d`. Default: off.
    hsts: Option<Parsed<Span>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct AcmeFile {
    /// Where the authority can reach you.
    email: Option<Parsed<Email>>,
    /// A folder that lasts, for the account and the certificates.
    storage: String,
    /// The authority's directory. Using it accepts its terms. Default: Let's Encrypt.
    directory: Option<At<Parsed<WebUrl>>>,
    /// A PEM file with more authorities to trust for the connection to `directory`.
    ca: Option<At<String>>,
}

impl TlsFile {
    pub fn check(
        self,
        place: Place,
        public_url: &Origin,
        listen: SocketAddr,
        checker: &mut Checker,
    ) -> TlsConfig {
        let has_others = self.certificates.is_some() || self.acme.is_some();
        let mistake = match (&self.cert, &self.key) {
            (Some(_), None) => Some("`key` is missing here; add it"),
            (None, Some(_)) => Some("`cert` is missing here; add it"),
            (None, None) if !has_others => {
                Some("there is no certificate; add `cert` and `key`, or `acme`")
            }
            _ => None,
        };
        if let Some(mistake) = mistake
            && checker.is_whole(place)
        {
            checker.error(place, mistake);
        }
        if let Some(http) = self
            .redirect_http
            .as_ref()
            .filter(|http| http.0.0.port() == listen.port() && listen.port() != 0)
        {
            checker.error(http.place, "this is the port of `listen`; choose another, such as 80");
        }
        if let Some(http) = self.redirect_http.as_ref()
            && public_url.scheme != Scheme::Https
        {
            checker.error(
                http.place,
                "this redirects to the port of `public_url`, which must be https for that",
            );
        }
        let first = self.cert.zip(self.key).map(|(cert, key)| KeyPairFile { cert, key });
        let files = first.into_iter().chain(self.certificates.into_iter().flat_map(|list| list.0));
        TlsConfig {
            files: files.filter_map(|file| file.check(checker)).collect(),
            acme: self.acme.map(|acme| acme.value.check(acme.place, public_url, checker)),
            redirect_http: self.redirect_http.map(|http| http.0.0),
            hsts: self.hsts.map(|span| span.0.0),
        }
    }
}

impl AcmeFile {
    fn check(self, place: Place, public_url: &Origin, checker: &mut Checker) -> AcmeConfig {
        if public_url.scheme != Scheme::Https {
            checker.error(place, "with `acme`, Doorward serves https; use an https `public_url`");
        }
        if let Some(directory) =
            self.directory.as_ref().filter(|directory| directory.0.url.scheme() != "https")
        {
            checker.error(
                directory.place,
                "an ACME directory is https; for a private authority, add `ca`",
            );
        }
        AcmeConfig {
            email: self.email.map(|email| email.0),
            storage: checker.path(&self.storage),
            directory: self.directory.map_or_else(
                || LETS_ENCRYPT.parse().expect("it is a URL"),
                |given| given.value.0.url,
            ),
            ca: self.ca.map_or(Vec::new(), |path| checker.certificates(&path)),
        }
    }
}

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
    /// Whether the certificate is for this host.
    pub fn covers(&self, host: &str) -> bool {
        let parsed = self.0.cert.first().and_then(|own| ParsedCertificate::try_from(own).ok());
        parsed
            .zip(ServerName::try_from(host).ok())
            .is_some_and(|(own, name)| verify_server_name(&own, &name).is_ok())
    }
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
