//! Providers, front proxies and apps that bend the standards.

mod apps;
mod fronts;
mod long_urls;
mod providers;
mod signing_keys;
