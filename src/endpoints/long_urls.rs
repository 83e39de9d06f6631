//! An address to return to travels through a sign-in in redirects and cookies, and by default nginx
//! refuses an answer whose head is over 4 KiB. So a long address waits in the store, and a short form
//! travels: its path, with a fragment that names it. If it is gone at the end, the path is used.

use std::time::Duration;

use url::{Position, Url, form_urlencoded};

use super::return_to::ReturnTo;
use crate::config::Config;
use crate::secret::digest;
use crate::store::Store;

/// Up to this length, the `state` parameter and a cookie hold the address between them.
const MAX_BYTES: usize = 1700;
/// The same as the value of a query parameter.
const MAX_ENCODED_BYTES: usize = 2800;
/// JSON doubles quotes and backslashes.
const MAX_ESCAPES: usize = 50;
const MAX_PATH_BYTES: usize = 450;
const MARK: &str = "#doorward-";
/// Anyone can have an address kept, so there is a fixed number of slots, and a later one may
/// replace it.
const SLOTS: u32 = 512;
const MAX_KEPT_BYTES: usize = 17 * 1024;
const KEEP_FOR: Duration = Duration::from_secs(3600);

pub fn shorten(to: ReturnTo, config: &Config) -> ReturnTo {
    if is_long(to.as_str()) { short_form(to.as_str(), config) } else { to }
}

/// Like [`shorten`] and [`remember`] together, for a lower limit.
pub async fn keep_within(
    limit: usize,
    to: ReturnTo,
    store: &dyn Store,
    config: &Config,
) -> ReturnTo {
    let url = to.as_str();
    if url.len() <= limit || url.contains(MARK) {
        return to;
    }
    keep(url, store).await;
    short_form(url, config)
}

fn short_form(url: &str, config: &Config) -> ReturnTo {
    let path = url.split(['?', '#']).next().unwrap_or_default();
    let fallback = if path.len() <= MAX_PATH_BYTES && !is_long(path) {
        path.into()
    } else {
        let origin =
            Url::parse(url).map_or(String::new(), |url| url[..Position::BeforePath].into());
        origin + ReturnTo::home(config).as_str()
    };
    ReturnTo::own(&format!("{fallback}{MARK}{}", name_of(url)), config)
}

pub async fn remember(to: &ReturnTo, store: &dyn Store) {
    let url = to.as_str();
    if is_long(url) {
        keep(url, store).await;
    }
}

async fn keep(url: &str, store: &dyn Store) {
    if url.len() <= MAX_KEPT_BYTES {
        // If this fails, the sign-in ends at the path.
        let _ = store.put(&slot_of(&name_of(url)), (url, KEEP_FOR)).await;
    }
}

pub async fn restore(to: &ReturnTo, store: &dyn Store, config: &Config) -> String {
    let Some((fallback, name)) = to.as_str().split_once(MARK) else { return to.as_str().into() };
    match store.get(&slot_of(name)).await {
        Ok(Some(url)) if name_of(&url) == name => ReturnTo::own(&url, config).as_str().into(),
        _ => {
            tracing::info!(
                "a long address to return to is no longer kept, so its query is left out"
            );
            fallback.into()
        }
    }
}

fn is_long(url: &str) -> bool {
    url.len() > MAX_BYTES
        || url.matches(['"', '\\']).count() > MAX_ESCAPES
        || form_urlencoded::byte_serialize(url.as_bytes()).map(str::len).sum::<usize>()
            > MAX_ENCODED_BYTES
}

fn name_of(url: &str) -> String {
    digest(url)[..22].into()
}

fn slot_of(name: &str) -> String {
    let number =
        name.bytes().fold(0_u32, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    format!("return:{}", number % SLOTS)
}
