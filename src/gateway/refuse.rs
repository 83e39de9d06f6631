//! The answers for a request that the rules do not admit.

use http::StatusCode;
use http::request::Parts;
use serde_json::json;
use url::Url;

use super::Gateway;
use super::admit::{Refusal, credential_of};
use super::context::RequestContext;
use crate::admission::AccessRequest;
use crate::clock::Time;
use crate::config::Rule;
use crate::endpoints::{EndpointRequest, require_sign_in, try_step_up};
use crate::pages::{self, App, Denied};
use crate::policy::{Caller, Decision};
use crate::request::{Fault, Params, Reply, RequestInfo};

/// How far a chain of `on_deny` redirects is followed. Browsers give up after as many.
const MAX_REDIRECTS: usize = 20;

impl Gateway {
    pub(super) async fn refuse(
        &self,
        refusal: Refusal<'_>,
        access: &AccessRequest,
        head: &Parts,
        info: &RequestInfo,
        context: &RequestContext<'_>,
    ) -> Result<Reply, Fault> {
        let (services, is_page) = (&self.services, context.page.is_some());
        let request = |principal| EndpointRequest {
            services,
            head,
            info,
            params: Params::default(),
            body: Default::default(),
            rest_of_path: "",
            principal,
        };
        request(None).remember_long_urls().await;
        match refusal {
            Refusal::IdentifyError(fault) if fault.sign_in.is_some() => {
                // The new sign-in leads back to this page.
                let request = request(None);
                Err(fault.offer_sign_in(request.sign_in_url(&request.here(), true)))
            }
            Refusal::IdentifyError(fault) => Err(*fault),
            Refusal::SignIn if is_page && !self.config.providers.is_empty() => {
                require_sign_in(&request(None)).await
            }
            Refusal::SignIn => {
                let request = request(None);
                Ok(request.unauthenticated(&request.here()))
            }
            Refusal::Deny(None, _) if is_page && self.is_front_page(head, info) => {
                Ok(pages::redirect(&head.method, &self.config.endpoint("apps")))
            }
            Refusal::Deny(rule, principal) if is_page => {
                self.deny_navigation(rule, access, &request(principal)).await
            }
            Refusal::Deny(rule, _) => {
                let rule = rule.map(|rule| &rule.name);
                Ok(pages::json(
                    StatusCode::FORBIDDEN,
                    &json!({ "error": "forbidden", "rule": rule }),
                ))
            }
        }
    }

    fn is_front_page(&self, head: &Parts, info: &RequestInfo) -> bool {
        let (config, host) = (&self.config, info.host.name());
        host == config.public_url.host
            && !config.providers.is_empty()
            && config.public_path(&host, head.uri.path()).trim_end_matches('/') == config.base_path
    }

    /// A step-up if that would help, else the rule's `on_deny`, else the 403 page.
    async fn deny_navigation(
        &self,
        rule: Option<&Rule>,
        access: &AccessRequest,
        request: &EndpointRequest<'_>,
    ) -> Result<Reply, Fault> {
        let (matches, now) = (self.services.admission.matches(access)?, self.services.clock.now());
        let session = request.session();
        let missing = session.and_then(|session| matches.missing_assurance(session.caller(now)));
        let admits =
            |caller: Caller<'_>| matches!(matches.decide(Some(caller)), Decision::Allow(_));
        if missing.is_some()
            && let Some(reply) = try_step_up(request, admits).await?
        {
            return Ok(reply);
        }

        if let Some(location) = rule.and_then(|rule| rule.on_deny.as_deref())
            && !self.redirects_in_a_circle(location, request, now)
        {
            return Ok(request.redirect(location));
        }
        let label = request.principal.as_ref().map(|principal| principal.identity().label());
        let page = Denied {
            who: label.as_deref(),
            app: self.config.app_at(&access.host.name(), access.uri.path()).map(App::of),
            rule: rule.map(|rule| rule.name.as_str()),
            rule_name: rule.and_then(Rule::own_name),
            apps: request.launcher_url(),
            lacking: missing
                .map(|missing| if missing.mfa { "a second factor" } else { "a recent sign-in" }),
            switch_account: &request.sign_in_url(&request.here(), true),
            request_id: request.info.id_text(),
        };
        Ok(request.page(StatusCode::FORBIDDEN, &page))
    }

    /// Whether an `on_deny` redirect leads back to this page, at once or by way of other pages that
    /// refuse the same caller and redirect in turn.
    fn redirects_in_a_circle(
        &self,
        location: &str,
        request: &EndpointRequest<'_>,
        now: Time,
    ) -> bool {
        let credential = request.principal.as_ref().map(|principal| credential_of(principal, now));
        let origin = request.info.origin();
        let Ok(mut url) = Url::parse(&origin.to_string()) else { return false };
        let mut location = location.to_owned();
        let own_ports = [origin.port, self.config.public_url.port];
        for _ in 0..MAX_REDIRECTS {
            let Ok(next) = url.join(&location) else { return false };
            url = next;
            let Some(access) = AccessRequest::navigation_to(&url, request.info.client) else {
                return false;
            };
            // Another port may be another server. The scheme may differ behind a front proxy.
            let host = access.host.name();
            let is_own_port = match url.port() {
                Some(port) => own_ports.contains(&port),
                None => own_ports.iter().any(|port| [80, 443].contains(port)),
            };
            if !is_own_port || host != origin.host && !self.config.names_host(&host) {
                return false;
            }
            if self.config.is_own_path(url.path()) {
                let Some(onward) = self.sign_in_page_leads_to(&url, request) else { return false };
                location = onward;
                continue;
            }
            let admission = self.services.admission.admit(&access, Ok(credential));
            let Ok(Decision::Deny(Some(Rule { on_deny: Some(further), .. }))) =
                admission.map(|admission| admission.decision)
            else {
                return false;
            };
            if host == origin.host && url.path() == request.head.uri.path() {
                return true;
            }
            location = further.to_string();
        }
        false
    }

    /// The sign-in page sends someone who is signed in straight on, unless it is asked to switch.
    fn sign_in_page_leads_to(&self, url: &Url, request: &EndpointRequest<'_>) -> Option<String> {
        let param = |name| url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value);
        let is_sign_in = url.path().strip_prefix(&*self.config.prefix) == Some("/sign_in");
        (is_sign_in && request.session().is_some() && param("switch").is_none())
            .then(|| param("rd").map_or("/".into(), String::from))
    }
}
