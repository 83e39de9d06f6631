//! Tells the app who is calling.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderValue;
use percent_encoding::percent_encode_byte;
use serde_json::Value;

use super::app_cookie;
use super::assertion::Assertions;
use super::fields::Fields;
use super::forwarded_identity::ForwardedIdentity;
use super::http1::ready_headers;
use crate::claims::{claim, claim_items, claim_text};
use crate::config::{AppCookieConfig, Config, Encoding, Field, Header, Route, Rules, Template};
use crate::request::{Fault, RequestInfo};

pub struct IdentityHeaders {
    rules: Arc<Rules>,
    /// The same on every request of an identity, so made once and kept with it.
    constant_per_identity: Vec<Header>,
    /// These need work on each request, as do those of a route.
    per_request: Vec<Header>,
    app_cookie: Option<AppCookieConfig>,
    assertions: Arc<Assertions>,
    /// Whether `per_request` has `{assertion}`.
    always_asserts: bool,
}

/// What placeholders are filled from.
#[derive(Clone, Copy)]
struct Values<'a> {
    forwarded: ForwardedIdentity<'a>,
    assertion: Option<&'a HeaderValue>,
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
                    constant_per_identity.push(header)
                }
                _ => per_request.push(header),
            }
        }
        let always_asserts = templates(&per_request).any(has_assertion);
        Self {
            always_asserts,
            rules: config.rules.clone(),
            constant_per_identity,
            per_request,
            app_cookie: config.app_cookie.clone(),
            assertions,
        }
    }

    pub fn write(
        &self,
        fields: &mut impl Fields,
        route: &Route,
        info: &RequestInfo,
        forwarded: Option<ForwardedIdentity<'_>>,
    ) -> Result<(), Fault> {
        let assertion = match forwarded {
            Some(forwarded)
                if self.always_asserts || templates(&route.headers).any(has_assertion) =>
            {
                self.assertions.token(forwarded, info, forwarded.caller.roles(&self.rules.roles))?
            }
            _ => None,
        };
        let values = forwarded.map(|forwarded| Values { forwarded, assertion: assertion.as_ref() });
        if let Some(forwarded) = forwarded {
            fields.set_all(forwarded.header_cache.headers.get_or_init(|| {
                let made = self
                    .constant_per_identity
                    .iter()
                    .filter_map(|header| Some((&header.name, self.header_value(header, values)?)));
                ready_headers(made)
            }));
        }
        for header in self.per_request.iter().chain(&route.headers) {
            fields.set(&header.name, self.header_value(header, values).as_ref());
        }
        Ok(())
    }

    /// `pairs` are the client's cookies that may reach the app.
    pub fn write_cookies<'p>(
        &self,
        fields: &mut impl Fields,
        pairs: impl Iterator<Item = &'p [u8]>,
        forwarded: Option<ForwardedIdentity<'_>>,
    ) {
        let Some(config) = &self.app_cookie else { return fields.set_cookies(pairs) };
        let values = forwarded.map(|forwarded| Values { forwarded, assertion: None });
        app_cookie::rewrite(fields, pairs.collect(), config, |template| {
            self.json_value(template, values?)
        });
    }

    /// `None` if a placeholder has no value, so that the app never sees half a header.
    fn header_value(&self, header: &Header, values: Option<Values<'_>>) -> Option<HeaderValue> {
        let (template, format) = (header.value.as_ref()?, &header.format);
        if template.0 == [Field::Assertion] {
            return values?.assertion.cloned();
        }
        let parts = template.0.iter().map(|field| match field {
            Field::Literal(text) => Some(text.clone()),
            placeholder => {
                let value = self.fill(placeholder, values?)?;
                let separator =
                    format.separator.as_deref().unwrap_or(if value.is_array() { "," } else { "" });
                Some(joined(&value, separator, |text| encode(text, format.encoding, separator)))
                    .filter(|text| !text.is_empty())
            }
        });
        // From bytes, since a value from text must be ASCII.
        parts.collect::<Option<String>>()?.into_bytes().try_into().ok()
    }

    /// A placeholder on its own keeps its type, so that a list stays a list.
    fn json_value(&self, template: &Template, values: Values<'_>) -> Option<Value> {
        if let [only] = &template.0[..] {
            return self.fill(only, values);
        }
        let parts = template
            .0
            .iter()
            .map(|field| Some(joined(&self.fill(field, values)?, ",", str::to_owned)));
        parts.collect::<Option<String>>().map(Value::from)
    }

    fn fill(&self, field: &Field, values: Values<'_>) -> Option<Value> {
        let Values { forwarded, assertion } = values;
        let identity = forwarded.caller.identity;
        Some(match field {
            Field::Literal(text) => text.as_str().into(),
            Field::User => identity.user().into(),
            Field::Subject => identity.subject.as_str().into(),
            Field::Provider => identity.provider.as_str().into(),
            Field::Email => identity.email.as_ref()?.to_string().into(),
            Field::Name => identity.name.as_deref()?.into(),
            Field::Username => identity.username.as_deref()?.into(),
            Field::Groups => identity.groups.clone().into(),
            Field::Roles => forwarded.caller.roles(&self.rules.roles).collect(),
            Field::Claim(name) => {
                claim(&identity.claims, name).filter(|value| !value.is_null())?.into_owned()
            }
            Field::AccessToken => forwarded.tokens?.access_token.as_ref()?.expose().into(),
            Field::IdToken => forwarded.tokens?.id_token.as_ref()?.expose().into(),
            Field::Assertion => assertion?.to_str().ok()?.into(),
        })
    }
}

fn templates(headers: &[Header]) -> impl Iterator<Item = &Template> {
    headers.iter().filter_map(|header| header.value.as_ref())
}

fn has_assertion(template: &Template) -> bool {
    template.0.contains(&Field::Assertion)
}

/// The value as text, or its items with `separator` between them.
fn joined(value: &Value, separator: &str, escape: impl Fn(&str) -> String) -> String {
    let text = |item| claim_text(item).unwrap_or_else(|| Cow::from(item.to_string()));
    claim_items(value).iter().map(|item| escape(&text(item))).collect::<Vec<_>>().join(separator)
}

/// Control characters and the separator are always percent-encoded. So are spaces at either end:
/// apps trim them, which would turn ` admin` into `admin`.
fn encode(text: &str, encoding: Encoding, separator: &str) -> String {
    let signs = if separator.trim().is_empty() { separator } else { separator.trim() };
    let core = text.len() - text.trim_start().len()..text.trim_end().len();
    let mut encoded = String::with_capacity(text.len());
    for (at, char) in text.char_indices() {
        let is_unsafe = char.is_control()
            || matches!(char, '\u{2028}' | '\u{2029}')
            || signs.contains(char)
            || !core.contains(&at);
        if is_unsafe || encoding == Encoding::Percent && (char == '%' || !char.is_ascii()) {
            encoded.extend(char.encode_utf8(&mut [0; 4]).bytes().map(percent_encode_byte));
        } else {
            encoded.push(char);
        }
    }
    encoded
}
