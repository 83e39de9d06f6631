//! The one TLS stack, with its one crypto provider.

use std::sync::{Arc, OnceLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, client::WantsClientCert};

/// What TLS may hold of a body that its peer does not read. It is two records.
pub const SEND_BUFFER_BYTES: usize = 32 * 1024;

/// Trusts the system's authorities and `private` ones.
pub fn client(private: &[CertificateDer<'static>]) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let mut roots = system_roots().clone();
    roots.add_parsable_certificates(private.iter().cloned());
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("the provider has ciphers for them")
        .with_root_certificates(Arc::new(roots))
}

/// For Doorward's own calls to other servers. It follows no redirect.
pub fn http_client(private: &[CertificateDer<'static>]) -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .tls_backend_preconfigured(client(private).with_no_client_auth())
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("doorward/", env!("CARGO_PKG_VERSION")))
}

pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

/// Read on first use, because reading them takes longer than the rest of start-up.
pub fn system_roots() -> &'static RootCertStore {
    static ROOTS: OnceLock<RootCertStore> = OnceLock::new();
    ROOTS.get_or_init(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots
    })
}
