//! `doorward healthcheck`, for images that have no curl.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::{CommandResult, ConfigSource, block_on, failed, print};
use crate::request::causes;

#[derive(clap::Args)]
pub struct Options {
    /// Ask this URL, and read no config
    #[arg(long)]
    url: Option<url::Url>,
}

pub fn run(source: &ConfigSource, options: &Options) -> CommandResult {
    let (url, own_tls) = match &options.url {
        Some(url) => (url.to_string(), false),
        None => {
            let at = source.probe_target();
            let scheme = if at.has_tls() { "https" } else { "http" };
            (format!("{scheme}://{}{}/healthz", reachable(at.address()), at.prefix()), at.has_tls())
        }
    };
    block_on(async {
        let client =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let client = match own_tls {
            // The certificate is for the public name, and nothing secret is sent or believed.
            true => client.tls_danger_accept_invalid_certs(true),
            false => {
                client.tls_backend_preconfigured(crate::tls::client(&[]).with_no_client_auth())
            }
        };
        let ask = async { client.timeout(Duration::from_secs(3)).build()?.get(&url).send().await };
        match ask.await.map_err(|error| failed(causes(&error)))?.status() {
            http::StatusCode::OK => print("ok"),
            status => Err(failed(format_args!("{url} answered {status}"))),
        }
    })
}

pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
