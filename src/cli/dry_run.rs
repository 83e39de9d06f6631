//! Puts a made-up request to the same admission step as the gateway's own.

use super::{Failed, failed};
use crate::admission::{AccessRequest, AdmissionControl, Credential};
use crate::clock::Time;
use crate::config::{API_KEY_PROVIDER, Case, Config, Expect, Rule};
use crate::identity::Identity;
use crate::policy::{Caller, Decision};
use crate::request::{DESTINATION, Peer, RequestInfo};

pub struct DryRun {
    pub access: AccessRequest,
    pub info: RequestInfo,
    pub identity: Option<Identity>,
    now: Time,
}

impl DryRun {
    pub fn new(case: &Case, config: &Config) -> Result<Self, Failed> {
        let (request, now) = (&case.request, Time::system());
        if config.is_own_path(request.target.path()) {
            return Err(failed(
                "this is one of Doorward's own endpoints, which no route applies to",
            ));
        }
        let builder = http::Request::builder().method(&request.method).uri(&request.target);
        let builder = match &request.host {
            Some(host) => builder.header("host", host.as_sent()),
            None => builder.header(
                "host",
                config.public_url.to_string().rsplit('/').next().unwrap_or_default(),
            ),
        };
        let builder = match &case.destination {
            Some(destination) => builder.header(DESTINATION, destination),
            None => builder,
        };
        let (head, ()) = builder.body(()).map_err(failed)?.into_parts();
        let (id, peer) = (RequestInfo::id_for(&head, false), Peer::new(case.client()));
        let info = RequestInfo::parse(&head, id, &peer, &[], config.public_url.scheme)
            .map_err(|fault| failed(fault.sentence))?;
        let first = config.providers.first().map_or(API_KEY_PROVIDER, |provider| &provider.id);
        Ok(Self {
            access: AccessRequest::new(&head, &info, false)
                .map_err(|fault| failed(fault.sentence))?,
            identity: case.person.as_ref().map(|person| person.identity(first, now)),
            info,
            now,
        })
    }

    pub fn caller(&self) -> Option<Caller<'_>> {
        self.identity.as_ref().map(|identity| Caller::new(identity, self.now))
    }

    /// The decision, and what made it.
    pub fn outcome(&self, config: &Config, control: &AdmissionControl) -> (Expect, String) {
        let by = |rule: &Rule| {
            let is_required =
                config.rules.require.iter().any(|required| std::ptr::eq(required, rule));
            let kind = if is_required { "requirement" } else { "route" };
            format!("by {kind} `{}` (allow: {})", rule.name, rule.allow)
        };
        let admission = control.admit(&self.access, Ok(self.caller().map(Credential::Cookie)));
        match admission.map(|admission| admission.decision) {
            Ok(Decision::Allow(permit)) => (Expect::Allow, by(&permit.route().rule)),
            Ok(Decision::SignIn(rule)) => (Expect::Login, by(rule)),
            Ok(Decision::Deny(Some(rule))) => (Expect::Deny, by(rule)),
            Ok(Decision::Deny(None)) => (Expect::Deny, "as no route matches".into()),
            Err(fault) => {
                (Expect::Deny, format!("with a {}: {}", fault.status.as_u16(), fault.sentence))
            }
        }
    }
}
