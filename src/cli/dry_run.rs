//! Puts a made-up request to the same policy that the gateway asks.

use http::request::Parts;

use super::{Failed, failed};
use crate::clock::Time;
use crate::config::{API_KEY_PROVIDER, Case, Config, Expect};
use crate::identity::Identity;
use crate::policy::{BadPath, Caller, Decision, Matches, Policy, Target};
use crate::request::{Peer, RequestInfo};

pub struct DryRun {
    pub head: Parts,
    pub info: RequestInfo,
    pub identity: Option<Identity>,
    now: Time,
}

impl DryRun {
    pub fn new(case: &Case, config: &Config) -> Result<Self, Failed> {
        let (request, now) = (&case.request, Time::system());
        if config.endpoint_at(request.target.path()).is_some() {
            return Err(failed(
                "this is one of Doorward's own endpoints, which no route applies to",
            ));
        }
        let public = config.public_url.to_string();
        let host = request
            .host
            .as_ref()
            .map_or(public.rsplit('/').next().unwrap_or_default().as_bytes(), |host| {
                host.as_sent().as_bytes()
            });
        let built = http::Request::builder()
            .method(&request.method)
            .uri(&request.target)
            .header("host", host)
            .body(());
        let (head, ()) = built.map_err(failed)?.into_parts();
        let info = RequestInfo::parse(
            &head,
            RequestInfo::id_for(&head, false),
            &Peer::new(case.client()),
            &[],
            config.public_url.scheme,
        );
        let first = config.providers.first().map_or(API_KEY_PROVIDER, |provider| &provider.id);
        Ok(Self {
            info: info.map_err(|fault| failed(fault.sentence))?,
            identity: case.person.as_ref().map(|person| person.identity(first, now)),
            head,
            now,
        })
    }

    pub fn caller(&self) -> Option<Caller<'_>> {
        self.identity.as_ref().map(|identity| Caller::new(identity, self.now))
    }

    pub fn select<'p>(&self, policy: &'p Policy) -> Result<Matches<'p, '_>, BadPath> {
        policy.select(Target {
            method: self.head.method.as_str(),
            host: &self.info.host.name(),
            path: self.head.uri.path(),
            client: self.info.client,
        })
    }

    /// The decision, and what made it.
    pub fn outcome(&self, policy: &Policy) -> (Expect, String) {
        let by = |kind, rule: &crate::config::Rule| {
            format!("by {kind} `{}` (allow: {})", rule.name, rule.allow)
        };
        let matches = match self.select(policy) {
            Ok(matches) => matches,
            Err(bad) => return (Expect::Deny, format!("with a 400: {}", bad.sentence())),
        };
        let is_route = |rule| {
            matches
                .iter()
                .filter_map(|found| found.route)
                .any(|route| std::ptr::eq(&route.rule, rule))
        };
        match matches.decide(self.caller()) {
            Decision::Allow(permit) => (Expect::Allow, by("route", &permit.route().rule)),
            Decision::SignIn(rule) => (Expect::Login, by("route", rule)),
            Decision::Deny(Some(rule)) => {
                (Expect::Deny, by(if is_route(rule) { "route" } else { "requirement" }, rule))
            }
            Decision::Deny(None) => (Expect::Deny, "as no route matches".into()),
        }
    }
}
