//! The certificates that Doorward serves: from files, or from an ACME authority.

mod authority;
mod renewal;
mod resolver;
mod storage;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use tokio::sync::Notify;
use x509_cert::der::Decode;

use crate::config::{Config, KeyPair};
use crate::telemetry::metrics;
pub use resolver::{CHALLENGE_PROTOCOL, acceptor};
use storage::Storage;

/// What outlasts a reload of the config.
#[derive(Default)]
pub struct Certificates {
    /// From the authority, by host.
    issued: RwLock<HashMap<String, Issued>>,
    /// The answers to the TLS-ALPN-01 challenges that are under way, by host.
    challenges: RwLock<HashMap<String, Arc<CertifiedKey>>>,
    config_changed: Notify,
}

#[derive(Clone)]
struct Issued {
    pair: KeyPair,
    renew_at: SystemTime,
    /// The authority that issued it.
    directory: url::Url,
}

impl Certificates {
    /// Fails if `storage` cannot be written. Each start would then order everything again, and
    /// authorities allow only a few orders a week.
    pub fn new(config: &Config) -> io::Result<Self> {
        if let Some(acme) = config.acme() {
            Storage::of(acme).prepare().map_err(io::Error::other)?;
        }
        let certificates = Self::default();
        certificates.switch_to(config);
        Ok(certificates)
    }

    /// Takes up what `storage` has for the config's hosts, and has the rest ordered.
    pub fn switch_to(&self, config: &Config) {
        self.load(config);
        self.config_changed.notify_one();
    }

    fn load(&self, config: &Config) {
        let hosts = config.acme_hosts();
        self.issued.write().retain(|host, _| hosts.contains(host));
        for (acme, host) in
            config.acme().iter().flat_map(|acme| hosts.iter().map(move |host| (acme, host)))
        {
            let Some(pem) = Storage::of(acme).certificate(host) else { continue };
            match Issued::parse(&pem, host, &acme.directory) {
                Ok(stored) => {
                    let mut issued = self.issued.write();
                    let is_no_older = |held: &Issued| {
                        held.directory == stored.directory && held.renew_at >= stored.renew_at
                    };
                    if !issued.get(host).is_some_and(is_no_older) {
                        issued.insert(host.clone(), stored);
                    }
                }
                Err(cause) => tracing::warn!(
                    host,
                    cause,
                    "a stored certificate cannot be used, and is replaced"
                ),
            }
        }
        self.report_expiry(config);
    }

    /// One of the config's files wins over one that the authority has issued.
    fn for_host(&self, files: &[KeyPair], host: &str) -> Option<KeyPair> {
        let file = files.iter().find(|pair| pair.covers(host)).cloned();
        file.or_else(|| Some(self.issued.read().get(host)?.pair.clone()))
    }

    fn report_expiry(&self, config: &Config) {
        let files = config.tls.as_ref().map_or(&[][..], |tls| &tls.files);
        let expiry = |host: String| {
            let pair = self.for_host(files, &host.replace('*', "any"));
            let seconds = |pair: KeyPair| {
                Some(validity(&pair.0)?.1.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs())
            };
            // 0 for one that is awaited, so that an alert on the expiry fires for it too.
            let seconds = pair
                .and_then(seconds)
                .or_else(|| config.acme_hosts().contains(&host).then_some(0))?;
            Some((host, seconds))
        };
        metrics::set_certificate_expiry(
            config.hosts().iter().map(ToString::to_string).filter_map(expiry).collect(),
        );
    }
}

impl Issued {
    /// `pem` holds the key and the chain.
    fn parse(pem: &str, host: &str, directory: &url::Url) -> Result<Self, String> {
        let key =
            PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| "there is no private key")?;
        let chain = CertificateDer::pem_slice_iter(pem.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| "the chain is not PEM")?;
        let pair = CertifiedKey::from_der(chain, key, &crate::tls::provider())
            .map_err(|error| error.to_string())?;
        let (from, until) = validity(&pair).ok_or("the certificate cannot be read")?;
        let pair = KeyPair(pair.into());
        if !pair.covers(host) {
            return Err("the certificate is for another host".into());
        }
        // The last third of its life is left for an outage of the authority.
        let life = until.duration_since(from).unwrap_or(Duration::ZERO);
        Ok(Self { pair, renew_at: until - life / 3, directory: directory.clone() })
    }
}

fn validity(pair: &CertifiedKey) -> Option<(SystemTime, SystemTime)> {
    let validity =
        x509_cert::Certificate::from_der(pair.cert.first()?).ok()?.tbs_certificate.validity;
    let time = |time: x509_cert::time::Time| SystemTime::UNIX_EPOCH + time.to_unix_duration();
    Some((time(validity.not_before), time(validity.not_after)))
}
