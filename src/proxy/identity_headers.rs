//! Tells the app who is calling.

use std::borrow::Cow;
use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;

use super::app_cookie;
use super::assertion::Assertions;
use super::forwarded_identity::ForwardedIdentity;
use crate::claims::{claim, claim_items, claim_text};
use crate::config::{AppCookieConfig, Config, Field, Header, Route, Rules, Template};
use crate::request::RequestInfo;

const IN_VALUE: &AsciiSet = &CONTROLS.add(b'%');
const IN_LIST: &AsciiSet = &IN_VALUE.add(b',');

pub struct IdentityHeaders {
    rules: Arc<Rules>,
    /// The same on every request of an identity, so made once and kept with it.
    constant_per_identity: Vec<(HeaderName, Template)>,
    /// These need work on each request, as do those of a route.
    per_request: Vec<Header>,
    app_cookie: Option<AppCookieConfig>,
    assertions: Arc<Assertions>,
}

impl IdentityHeaders {
    pub fn new(config: &Config, assertions: Arc<Assertions>) -> Self {
        let roles_change = config.rules.roles.iter().any(|role| role.condition.depends_on_time());
        let changes =
            |field: &Field| *field == Field::Assertion || *field == Field::Roles && roles_change;
        let (mut constant_per_identity, mut per_request) = (Vec::new(), Vec::new());
        for header in config.headers.iter().cloned() {
            match &header.value {
                Some(value) if !value.is_constant() && !value.0.iter().any(changes) => {
                    constant_per_identity.push((header.name, value.clone()))
                }
                _ => per_request.push(header),
            }
        }
        Self {
            rules: config.rules.clone(),
            constant_per_identity,
            per_request,
            app_cookie: config.app_cookie.clone(),
            assertions,
        }
    }

    pub fn write(
        &self,
        headers: &mut HeaderMap,
        route: &Route,
        info: &RequestInfo,
        forwarded: Option<ForwardedIdentity<'_>>,
    ) {
        if let Some(forwarded) = forwarded {
            let cached = forwarded.header_cache.headers.get_or_init(|| {
                let made = self.constant_per_identity.iter().map(|(name, value)| {
                    Some((name.clone(), self.header_value(value, info, Some(forwarded))?))
                });
                made.flatten().collect()
            });
            for (name, value) in cached {
                headers.insert(name, value.clone());
            }
        }
        for Header { name, value } in self.per_request.iter().chain(&route.headers) {
            match value.as_ref().and_then(|template| self.header_value(template, info, forwarded)) {
                Some(value) => headers.insert(name, value),
                None => headers.remove(name),
            };
        }
        if let Some(config) = &self.app_cookie {
            app_cookie::rewrite(headers, config, |template| {
                self.json_value(template, info, forwarded?)
            });
        }
    }

    /// `None` if a placeholder has no value, so that the app never sees half a header.
    fn header_value(
        &self,
        template: &Template,
        info: &RequestInfo,
        forwarded: Option<ForwardedIdentity<'_>>,
    ) -> Option<HeaderValue> {
        if template.0 == [Field::Assertion] {
            return self.assertion(info, forwarded?);
        }
        let parts = template.0.iter().map(|field| match field {
            Field::Literal(text) => Some(text.clone()),
            placeholder => {
                let value = self.fill(placeholder, info, forwarded?)?;
                let special = if value.is_array() { IN_LIST } else { IN_VALUE };
                Some(joined(&value, |text| encode(text, special))).filter(|text| !text.is_empty())
            }
        });
        parts.collect::<Option<String>>()?.try_into().ok()
    }

    /// A placeholder on its own keeps its type, so that a list stays a list.
    fn json_value(
        &self,
        template: &Template,
        info: &RequestInfo,
        forwarded: ForwardedIdentity<'_>,
    ) -> Option<Value> {
        if let [only] = &template.0[..] {
            return self.fill(only, info, forwarded);
        }
        let parts = template
            .0
            .iter()
            .map(|field| Some(joined(&self.fill(field, info, forwarded)?, str::to_owned)));
        parts.collect::<Option<String>>().map(Value::from)
    }

    fn fill(
        &self,
        field: &Field,
        info: &RequestInfo,
        forwarded: ForwardedIdentity<'_>,
    ) -> Option<Value> {
        let identity = forwarded.caller.identity;
        Some(match field {
            Field::Literal(text) => text.as_str().into(),
            Field::User => identity.user().into(),
            Field::Subject => identity.subject.as_str().into(),
            Field::Provider => identity.provider.as_str().into(),
            Field::Email => identity.email.as_ref()?.as_str().into(),
            Field::Name => identity.name.as_deref()?.into(),
            Field::Username => identity.username.as_deref()?.into(),
            Field::Groups => identity.groups.clone().into(),
            Field::Roles => forwarded.caller.roles(&self.rules.roles).collect(),
            Field::Claim(name) => {
                claim(&identity.claims, name).filter(|value| !value.is_null())?.into_owned()
            }
            Field::AccessToken => forwarded.tokens?.access_token.as_ref()?.expose().into(),
            Field::IdToken => forwarded.tokens?.id_token.as_ref()?.expose().into(),
            Field::Assertion => self.assertion(info, forwarded)?.to_str().ok()?.into(),
        })
    }

    fn assertion(
        &self,
        info: &RequestInfo,
        forwarded: ForwardedIdentity<'_>,
    ) -> Option<HeaderValue> {
        self.assertions.token(forwarded, info, forwarded.caller.roles(&self.rules.roles))
    }
}

/// The value as text, or its items with commas between them.
fn joined(value: &Value, escape: impl Fn(&str) -> String) -> String {
    let text = |item| claim_text(item).unwrap_or_else(|| Cow::from(item.to_string()));
    claim_items(value).iter().map(|item| escape(&text(item))).collect::<Vec<_>>().join(",")
}

/// Spaces at either end are encoded too: parsers trim them, which would turn ` admin` into `admin`.
fn encode(text: &str, special: &'static AsciiSet) -> String {
    let core = text.trim_matches(' ');
    let leading = text.len() - text.trim_start_matches(' ').len();
    let trailing = text.len() - leading - core.len();
    format!(
        "{}{}{}",
        "%20".repeat(leading),
        utf8_percent_encode(core, special),
        "%20".repeat(trailing)
    )
}
