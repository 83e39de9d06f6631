//! `app_cookie`: the identity, written into the app's own signed session cookie.

use schemars::JsonSchema;
use serde::Deserialize;

use super::checker::Checker;
use super::headers::{Field, Template};
use super::session::{CookieConfig, split_cookie_prefix};
use super::values::SecretSource;
use super::yaml::{At, List, Ordered, Parsed};
use crate::secret::Secret;

#[derive(Clone)]
pub struct AppCookieConfig {
    pub name: String,
    pub secrets: Vec<Secret>,
    pub data: Vec<(String, Template)>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AppCookieFile {
    /// How the app reads the cookie.
    #[serde(rename = "format")]
    _format: CookieFormat,
    /// The name of the app's session cookie. Default: `__session`.
    name: Option<At<String>>,
    /// The app's cookie secret, or its list of them. The first signs and all are accepted.
    secret: List<SecretSource>,
    /// The keys of the app's session that Doorward sets, with placeholders as in `headers`.
    data: At<Ordered<String, At<Parsed<Template>>>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum CookieFormat {
    // `createCookieSessionStorage` of React Router and Remix.
    ReactRouter,
}

impl AppCookieFile {
    pub fn check(self, own: &CookieConfig, checker: &mut Checker) -> AppCookieConfig {
        if let Some(name) = &self.name {
            if !name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b)) {
                checker.error(name.place, "use letters, digits and - _ . for the cookie's name");
            } else if split_cookie_prefix(name).1.split('.').next() == Some(&own.base_name) {
                checker
                    .error(name.place, "this is Doorward's own cookie; give the name of the app's");
            }
        }
        if self.data.0.is_empty() {
            checker.error(self.data.place, "`data` is empty; map a key, as in userId: \"{user}\"");
        }
        let data = self.data.value.0.into_iter().map(|(key, At { place, value: Parsed(template) })| {
            if [Field::AccessToken, Field::IdToken, Field::Assertion].iter().any(|token| template.0.contains(token)) {
                checker.error(place, "the app sends this cookie to the browser unencrypted, so it cannot hold a token");
            }
            template.note_claims(checker);
            (key, template)
        });
        AppCookieConfig {
            data: data.collect(),
            name: self.name.map_or("__session".into(), |name| name.value),
            secrets: self
                .secret
                .0
                .into_iter()
                .filter_map(|source| checker.secret(source))
                .collect(),
        }
    }
}
