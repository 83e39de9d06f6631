//! Doorward's cookies on the wire: their names, attributes and parts.
//!
//! The session cookie has the configured name. Every other one has that name, a dot and a suffix:
//! `.1`, `.2` and so on for the parts of a large session, `.login.<id>`, `.return.<id>`,
//! `.handover.<id>`, `.pending`, `.known`, `.notice`, `.theme`.

use std::borrow::Cow;
use std::time::Duration;

use cookie::Cookie;
use http::{HeaderMap, HeaderValue, header};

use crate::config::{CookieConfig, SameSite, split_cookie_prefix};

/// Browsers keep 4096 bytes for each cookie, and some count name and attributes in.
const PART_BYTES: usize = 3700;
pub const MAX_PARTS: usize = 8;
/// Ends every part but the last, so that parts left over from a larger session are never read.
const CONTINUED: char = '~';

pub struct Cookies {
    config: CookieConfig,
    name: String,
}

pub struct TooLarge;

/// Every `name=value` of a request, as sent.
pub fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers.get_all(header::COOKIE).into_iter().flat_map(|field| split_field(field.as_bytes()))
}

fn split_field(field: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    let ends = memchr::memchr_iter(b';', field).chain([field.len()]);
    ends.map(move |end| field[std::mem::replace(&mut start, end + 1)..end].trim_ascii())
        .filter(|pair| !pair.is_empty())
}

impl Cookies {
    pub fn new(config: &CookieConfig) -> Self {
        Self { name: [config.prefix, &config.base_name].concat(), config: config.clone() }
    }

    /// The same names, for the whole of the host that sets them and no other.
    pub fn host_only(&self) -> Self {
        Self::new(&CookieConfig { domain: None, path: "/".into(), ..self.config.clone() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether a `name=value` pair or a `Set-Cookie` line is one of Doorward's, under any prefix.
    pub fn is_own(&self, pair: &[u8]) -> bool {
        // Browsers send a cookie that was set as `=a=b` back as `a=b`.
        let start = pair.iter().position(|b| !matches!(b, b'=' | b' ' | b'\t')).unwrap_or(0);
        let name = pair[start..]
            .split(|b| matches!(b, b'=' | b';'))
            .next()
            .unwrap_or_default()
            .trim_ascii();
        let name = name.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let suffix = split_cookie_prefix(name).1.strip_prefix(&self.config.base_name);
        suffix.is_some_and(|suffix| suffix.is_empty() || suffix.starts_with('.'))
    }

    /// Whether a `Set-Cookie` line is for the session cookie itself.
    pub fn is_session(&self, line: &[u8]) -> bool {
        line.strip_prefix(self.name.as_bytes()).is_some_and(|rest| rest.starts_with(b"="))
    }

    /// The suffix and value of each of Doorward's cookies, oldest first.
    pub fn own<'h>(&self, headers: &'h HeaderMap) -> impl Iterator<Item = (&'h str, &'h str)> {
        let split =
            self.suffixed(headers).filter_map(|rest| str::from_utf8(rest).ok()?.split_once('='));
        split.filter(|(suffix, _)| suffix.is_empty() || suffix.starts_with('.'))
    }

    pub fn get<'h>(&self, headers: &'h HeaderMap, suffix: &str) -> Option<&'h str> {
        self.suffixed(headers).find_map(|rest| {
            str::from_utf8(rest.strip_prefix(suffix.as_bytes())?.strip_prefix(b"=")?).ok()
        })
    }

    /// Whether there is any beside the session cookie itself.
    pub fn has_helper(&self, headers: &HeaderMap) -> bool {
        self.suffixed(headers).any(|rest| rest.starts_with(b"."))
    }

    /// Each pair that starts with the session cookie's name, without that.
    fn suffixed<'h>(&self, headers: &'h HeaderMap) -> impl Iterator<Item = &'h [u8]> {
        pairs(headers).filter_map(|pair| pair.strip_prefix(self.name.as_bytes()))
    }

    /// As it was sent, which for a split session is only its first part.
    pub fn first_session_value<'h>(&self, headers: &'h HeaderMap) -> Option<&'h [u8]> {
        self.suffixed(headers).find_map(|rest| rest.strip_prefix(b"="))
    }

    /// The session cookie's value, with its parts joined. There are several when cookies of
    /// different domains or paths share the name.
    pub fn session_values<'h>(&self, headers: &'h HeaderMap) -> impl Iterator<Item = Cow<'h, str>> {
        self.own(headers).filter(|(suffix, _)| suffix.is_empty()).take(4).filter_map(
            |(_, first)| {
                let mut value = Cow::from(first);
                for part in 1..MAX_PARTS {
                    let Some(start) = value.strip_suffix(CONTINUED) else { break };
                    value = [start, self.get(headers, &format!(".{part}"))?].concat().into();
                }
                Some(value)
            },
        )
    }

    /// Sets the session cookie, and deletes the parts in `request` that it no longer needs.
    /// Without `max_age` the browser drops it when it closes.
    pub fn set_session(
        &self,
        value: &str,
        max_age: Option<Duration>,
        request: &HeaderMap,
    ) -> Result<Vec<HeaderValue>, TooLarge> {
        let count = Self::parts_for(value)?;
        let parts = (0..count).map(|part| {
            let suffix = if part == 0 { String::new() } else { format!(".{part}") };
            let mut text =
                value[part * PART_BYTES..value.len().min((part + 1) * PART_BYTES)].to_owned();
            text.extend((part + 1 < count).then_some(CONTINUED));
            self.line(&suffix, &text, max_age, self.config.same_site)
        });
        Ok(parts.chain(self.delete_parts(count, request)).collect())
    }

    /// Sets the session cookie to a value that fits in one.
    pub fn set_whole_session(&self, value: &str, max_age: Option<Duration>) -> HeaderValue {
        self.line("", value, max_age, self.config.same_site)
    }

    pub fn parts_for(value: &str) -> Result<usize, TooLarge> {
        Some(value.len().div_ceil(PART_BYTES)).filter(|&count| count <= MAX_PARTS).ok_or(TooLarge)
    }

    pub fn delete_session(&self, request: &HeaderMap) -> Vec<HeaderValue> {
        std::iter::once(self.delete("")).chain(self.delete_parts(1, request)).collect()
    }

    /// A helper cookie. It is never strict, as it has to survive the way back from a provider.
    pub fn set(&self, suffix: &str, value: &str, max_age: Duration) -> HeaderValue {
        let same_site =
            if self.config.same_site == SameSite::None { SameSite::None } else { SameSite::Lax };
        self.line(suffix, value, Some(max_age), same_site)
    }

    /// `suffix` must be fit for a cookie's name.
    pub fn delete(&self, suffix: &str) -> HeaderValue {
        self.set(suffix, "", Duration::ZERO)
    }

    fn delete_parts(&self, from: usize, request: &HeaderMap) -> impl Iterator<Item = HeaderValue> {
        let suffixes = (from..MAX_PARTS).map(|part| format!(".{part}"));
        suffixes
            .filter(|suffix| self.get(request, suffix).is_some())
            .map(|suffix| self.delete(&suffix))
    }

    fn line(
        &self,
        suffix: &str,
        value: &str,
        max_age: Option<Duration>,
        same_site: SameSite,
    ) -> HeaderValue {
        let config = &self.config;
        let mut cookie = Cookie::new([&self.name, suffix].concat(), value);
        cookie.set_http_only(true);
        cookie.set_secure(config.secure);
        cookie.set_path(&config.path);
        cookie.set_partitioned(config.partitioned);
        cookie.set_max_age(
            max_age.and_then(|age| (age + Duration::from_millis(999)).try_into().ok()),
        );
        cookie.set_same_site(match same_site {
            SameSite::Lax => cookie::SameSite::Lax,
            SameSite::Strict => cookie::SameSite::Strict,
            SameSite::None => cookie::SameSite::None,
        });
        if let Some(domain) = &config.domain {
            cookie.set_domain(domain);
        }
        let priority =
            config.priority.map_or(String::new(), |priority| format!("; Priority={priority:?}"));
        HeaderValue::try_from(format!("{cookie}{priority}")).expect("names and values are ASCII")
    }
}
