//! The header fields that an app gets, whichever way the request reaches it.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::assertion::Assertions;
use super::fields::Fields;
use super::forwarded_identity::ForwardedIdentity;
use super::identity_headers::IdentityHeaders;
use super::scrub::Scrubber;
use crate::config::{Config, Route};
use crate::request::{
    Fault, RequestInfo, Scheme, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PREFIX,
    X_FORWARDED_PROTO, X_REQUEST_ID,
};
use crate::session::Cookies;

static FORWARDING: [HeaderName; 5] =
    [X_FORWARDED_HOST, X_FORWARDED_FOR, X_FORWARDED_PROTO, X_REQUEST_ID, X_FORWARDED_PREFIX];

pub struct AppHeaders {
    pub scrubber: Arc<Scrubber>,
    identity: IdentityHeaders,
    /// Whether `headers` sets or drops one of [`FORWARDING`].
    replaces_forwarding: bool,
}

/// What the fields of one request are made from.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    /// As the client sent them.
    pub headers: &'a HeaderMap,
    pub route: &'a Route,
    pub info: &'a RequestInfo,
    pub identity: Option<ForwardedIdentity<'a>>,
}

impl AppHeaders {
    pub fn new(config: &Config, cookies: Arc<Cookies>, assertions: Arc<Assertions>) -> Self {
        Self {
            scrubber: Scrubber::new(config, cookies).into(),
            identity: IdentityHeaders::new(config, assertions),
            replaces_forwarding: config
                .headers
                .iter()
                .any(|header| FORWARDING.contains(&header.name)),
        }
    }

    pub fn as_map(&self, source: &Source<'_>) -> Result<HeaderMap, Fault> {
        let mut map = HeaderMap::with_capacity(source.headers.len() + 10);
        self.write(source, &mut map)?;
        Ok(map)
    }

    /// Everything but the body's framing. Only the client's fields are scrubbed, so it cannot have
    /// one of Doorward's removed by naming it in `Connection`.
    pub fn write(&self, source: &Source<'_>, fields: &mut impl Fields) -> Result<(), Fault> {
        let Source { headers, route, info, identity } = *source;
        // This and `X-Forwarded-Host` get the host that the rules saw, whichever of them the app reads.
        let host = route.forwarding.send_host.as_ref().unwrap_or(&info.host);
        fields.set(&header::HOST, Some(host.as_sent()));
        let has_prefix = route.forwarding.strip_prefix.is_some();
        let cookies = self.scrubber.request(headers, info.proxied, has_prefix, fields);
        self.identity.write_cookies(fields, cookies, identity);
        if route.headers.is_empty() && !self.replaces_forwarding {
            return self.write_own(source, fields);
        }
        // Later ones may replace or remove earlier ones.
        let mut own = HeaderMap::with_capacity(16);
        self.write_own(source, &mut own)?;
        for (name, value) in &own {
            fields.set(name, Some(value));
        }
        Ok(())
    }

    fn write_own(&self, source: &Source<'_>, fields: &mut impl Fields) -> Result<(), Fault> {
        static HTTP: HeaderValue = HeaderValue::from_static("http");
        static HTTPS: HeaderValue = HeaderValue::from_static("https");
        let Source { route, info, identity, .. } = *source;
        let [host, client, scheme, id, prefix] = &FORWARDING;
        fields.set(host, Some(info.host.as_sent()));
        fields.set(client, Some(&info.forwarded_for));
        fields.set(scheme, Some(if info.scheme == Scheme::Https { &HTTPS } else { &HTTP }));
        fields.set(id, Some(&info.id));
        if let Some(stripped) = &route.forwarding.strip_prefix {
            fields.set(prefix, stripped.0.parse().ok().as_ref());
        }
        self.identity.write(fields, route, info, identity)
    }
}
