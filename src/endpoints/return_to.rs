//! Where a visitor goes after signing in.

use http::request::Parts;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::Url;

use crate::config::Config;
use crate::request::{Fault, Origin, Params, RequestInfo, Scheme, target};

/// A local path, or a URL on a host that the config names.
#[derive(Clone, Debug, PartialEq)]
pub struct ReturnTo(String);

impl ReturnTo {
    /// The front page, as far as the cookie reaches.
    pub fn home(config: &Config) -> Self {
        Self(config.home())
    }

    /// An address that Doorward made or sealed itself, if the config still admits it.
    pub fn own(text: &str, config: &Config) -> Self {
        Self::parse(text, config).unwrap_or_else(|| Self::home(config))
    }

    /// The `rd` parameter.
    pub fn from_params(params: &Params, config: &Config) -> Result<Self, Fault> {
        let Some(text) = params.get("rd") else { return Ok(Self::home(config)) };
        Self::parse(text, config)
            .ok_or_else(|| Fault::bad_request("The address to return to is not on this site."))
    }

    /// The URL of the request itself.
    pub fn here(head: &Parts, info: &RequestInfo, config: &Config) -> Self {
        let origin = info.origin();
        let target = &config.public_path(&origin.host, target(head));
        let elsewhere = origin.host != config.public_url.host;
        let on_its_host =
            elsewhere.then(|| Self::parse(&format!("{origin}{target}"), config)).flatten();
        // A path like `//a` can be returned to only as part of a full URL.
        let on_public_host = || {
            Self::parse(target, config)
                .or_else(|| Self::parse(&format!("{}{target}", config.public_url), config))
        };
        on_its_host.or_else(on_public_host).unwrap_or_else(|| Self::home(config))
    }

    pub fn parse(text: &str, config: &Config) -> Option<Self> {
        const UNFIT: &AsciiSet = &CONTROLS.add(b' ');
        // Browsers drop tabs and line breaks, and read a backslash as a slash.
        if text.contains(char::is_control) {
            return None;
        }
        if let Some(rest) = text.strip_prefix('/') {
            return (!rest.starts_with(['/', '\\']))
                .then(|| Self(utf8_percent_encode(text, UNFIT).to_string()));
        }
        let url = Url::parse(text)
            .ok()
            .filter(|url| url.username().is_empty() && url.password().is_none())?;
        let origin = Origin::of(&url)?;
        let named = config.is_own_host(&origin.host);
        let downgrade = origin.scheme == Scheme::Http && config.public_url.scheme == Scheme::Https;
        // The parser's own spelling leaves a browser nothing to read differently.
        (named && !downgrade).then(|| Self(url.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// As an `rd` parameter, which is left out for the front page.
    pub fn as_param(&self) -> (&'static str, &str) {
        ("rd", if self.0 == "/" { "" } else { &self.0 })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn config() -> Config {
        crate::testing::config_with(
            "routes: [{ path: /**, hosts: [api.example.com, '*.apps.example.com'], allow: anyone }]",
        )
    }

    #[test]
    fn keeps_local_paths_and_named_hosts_as_they_are() {
        for rd in [
            "/",
            "/a/b?c=d&e=%2F#f",
            "/a//b",
            "https://api.example.com/x?y",
            "https://a.apps.example.com/",
        ] {
            assert_eq!(ReturnTo::parse(rd, &config()), Some(ReturnTo(rd.into())));
        }
    }

    #[test]
    fn refuses_everything_else() {
        let off_site = [
            "//evil.test",
            "/\\evil.test",
            "/\t/evil.test",
            "\\/evil.test",
            "https://evil.test",
            "evil.test",
            " //evil.test",
            "javascript:alert(1)",
            "https://app.example.com@evil.test",
            "https://evil.test\\@app.example.com",
            "https://app.example.com.evil.test",
            "https://evilapps.example.com",
            "http://app.example.com/",
            "https://user@app.example.com/",
            "/a\r\nSet-Cookie: a=b",
            "ftp://app.example.com/",
        ];
        for rd in off_site {
            assert_eq!(ReturnTo::parse(rd, &config()), None, "{rd}");
        }
    }

    #[test]
    fn whatever_is_accepted_leads_a_browser_to_a_named_host() {
        let (config, base) =
            (config(), Url::parse("https://app.example.com/_auth/callback/x").unwrap());
        let bits = [
            "/",
            "/",
            "//",
            "\\",
            "https:",
            "https://",
            "http://",
            "app.example.com",
            "api.example.com",
            "evil.test",
            "@",
            ":",
            ".",
            "..",
            "?",
            "#",
            "%2f",
            "%5c",
            "\t",
            "\n",
            " ",
            "。",
            "／",
            ";",
            "javascript:",
        ];
        proptest!(crate::testing::seeded(20_000), |(parts in prop::collection::vec(prop::sample::select(bits.to_vec()), 1..7))| {
            if let Some(to) = ReturnTo::parse(&parts.concat(), &config) {
                let origin = Origin::of(&base.join(to.as_str()).unwrap()).unwrap();
                prop_assert!(["app.example.com", "api.example.com"].contains(&origin.host.as_str()));
                prop_assert_eq!(origin.scheme, Scheme::Https);
                prop_assert!(to.as_str().bytes().all(|b| b.is_ascii_graphic()));
            }
        });
    }
}
