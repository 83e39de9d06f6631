//! The list of the ways to sign in: which one serves each type of provider.

use std::sync::Arc;

use super::email_link::EmailLinks;
use super::ldap::Directory;
use super::local::LocalAccounts;
use super::oauth::Providers;
use crate::clock::Clock;
use crate::config::{Config, ProviderConfig, ProviderKind};
use crate::people::People;
use crate::session::{SignInMethod, SignInMethods};

pub fn sign_in_methods(
    config: &Arc<Config>,
    providers: &Arc<Providers>,
    people: &People,
    clock: &Clock,
) -> SignInMethods {
    let method = |provider: &ProviderConfig| -> Option<Arc<dyn SignInMethod>> {
        let id = &provider.id;
        Some(match &provider.kind {
            ProviderKind::OAuth(_) => providers.get(id)?.clone(),
            ProviderKind::Ldap(ldap) => Arc::new(Directory::new(id, ldap.clone(), clock)),
            ProviderKind::EmailLink(links) => Arc::new(EmailLinks::new(id, links.clone(), clock)),
            ProviderKind::Password(rules) => {
                Arc::new(LocalAccounts::new(id, rules, people.accounts()?, providers, clock))
            }
        })
    };
    SignInMethods::new(config.clone(), config.providers.iter().filter_map(method).collect())
}
