//! Chooses the certificate for a connection, by the host that the client names (SNI).
//!
//! Nothing here orders a certificate, so no client can make Doorward order one.

use std::fmt;
use std::sync::{Arc, LazyLock};

use rcgen::{CertificateParams, CustomExtension};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::Certificates;
use super::authority::Failure;
use crate::config::{Config, KeyPair};

/// The ALPN name under which an authority checks a challenge (RFC 8737).
pub const CHALLENGE_PROTOCOL: &[u8] = b"acme-tls/1";

struct Resolver {
    files: Vec<KeyPair>,
    public_host: String,
    certificates: Arc<Certificates>,
}

/// `None` if the config has no `tls`.
pub fn acceptor(config: &Config, certificates: &Arc<Certificates>) -> Option<TlsAcceptor> {
    let tls = config.tls.as_ref()?;
    let resolver = Resolver {
        files: tls.files.clone(),
        public_host: config.public_url.host.clone(),
        certificates: certificates.clone(),
    };
    let mut server = ServerConfig::builder_with_provider(crate::tls::provider())
        .with_safe_default_protocol_versions()
        .expect("the provider has ciphers for them")
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(resolver));
    server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    server.alpn_protocols.extend(tls.acme.is_some().then(|| CHALLENGE_PROTOCOL.into()));
    Some(Arc::new(server).into())
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // For a probe that asks by IP address before the first certificate has come.
        static PLACEHOLDER: LazyLock<Option<Arc<CertifiedKey>>> =
            LazyLock::new(|| self_signed("doorward.invalid", None).ok());

        let host = hello.server_name().map(|name| name.trim_end_matches('.'));
        if hello.alpn().is_some_and(|offered| offered.eq([CHALLENGE_PROTOCOL])) {
            return self.certificates.challenges.read().get(host?).cloned();
        }
        let chosen = host.and_then(|host| self.for_host(host));
        let chosen = chosen
            .or_else(|| self.files.first().cloned())
            .or_else(|| self.for_host(&self.public_host));
        chosen.map(|pair| pair.0).or_else(|| host.is_none().then(|| PLACEHOLDER.clone())?)
    }
}

impl Resolver {
    fn for_host(&self, host: &str) -> Option<KeyPair> {
        self.certificates.for_host(&self.files, host)
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Resolver")
    }
}

/// With `challenge`, the hash of a key authorization, it answers that challenge.
pub fn self_signed(host: &str, challenge: Option<&[u8]>) -> Result<Arc<CertifiedKey>, Failure> {
    let (key, mut params) =
        (rcgen::KeyPair::generate()?, CertificateParams::new([host.to_owned()])?);
    params.custom_extensions.extend(challenge.map(CustomExtension::new_acme_identifier));
    let chain = vec![params.self_signed(&key)?.der().clone()];
    let key = crate::tls::provider()
        .key_provider
        .load_private_key(PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    // `from_der` would refuse the challenge's extension, which is critical.
    Ok(CertifiedKey::new(chain, key).into())
}
