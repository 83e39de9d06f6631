//! What unit tests, benchmarks and fuzz targets share.

use std::path::Path;
use std::sync::Arc;

use crate::config::{Config, LdapConfig, ProviderKind, Vars};

#[cfg(test)]
use proptest::test_runner::{Config as Runner, RngSeed};

/// The same cases on every run.
#[cfg(test)]
pub fn seeded(cases: u32) -> Runner {
    Runner { cases, rng_seed: RngSeed::Fixed(4180), failure_persistence: None, ..Runner::default() }
}

/// A config for `https://app.example.com` with the providers `corp` and `other`.
pub fn config_with(rules: &str) -> Config {
    let base = "public_url: https://app.example.com\nupstream: http://127.0.0.1:3000\n\
        session: { secrets: only-for-tests-only-for-tests-only }\nproviders:\n\
        - { id: corp, type: google, client_id: a, client_secret: b }\n\
        - { id: other, type: google, client_id: a, client_secret: b }\n";
    parse(&format!("{base}{rules}"))
}

/// An LDAP provider with its default settings.
pub fn ldap_at(url: &str) -> Arc<LdapConfig> {
    let yaml = format!(
        "public_url: https://app.example.com\nupstream: http://127.0.0.1:3000\n\
        session: {{ secrets: only-for-tests-only-for-tests-only }}\n\
        providers: {{ id: staff, type: ldap, url: '{url}', base_dn: dc=example }}\n\
        routes: {{ path: /**, allow: authenticated }}"
    );
    match parse(&yaml).providers.remove(0).kind {
        ProviderKind::Ldap(ldap) => ldap,
        _ => panic!("its type is ldap"),
    }
}

fn parse(yaml: &str) -> Config {
    Config::parse(yaml, Path::new("test.yaml"), &Vars::default())
        .unwrap_or_else(|report| panic!("{report}"))
}
