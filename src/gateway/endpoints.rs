//! Doorward's own endpoints.

use std::time::Duration;

use http::request::Parts;
use http::{Method, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde_json::json;

use super::forward_auth::check_target;
use super::identify::Principal;
use super::{Gateway, RequestContext};
use crate::config::CALLBACK;
use crate::login::{Call, Login, ReturnTo};
use crate::pages;
use crate::policy::Caller;
use crate::request::{Fault, Initiator, Params, Peer, Reply, RequestInfo};
use crate::telemetry::DecisionLabel;

const MAX_FORM_BYTES: usize = 64 * 1024;
const FORM_DEADLINE: Duration = Duration::from_secs(10);

impl Gateway {
    pub(super) async fn serve<'g>(
        &'g self,
        head: Parts,
        body: Incoming,
        peer: &Peer,
        info: &RequestInfo,
        context: &mut RequestContext<'g>,
    ) -> Result<Reply, Fault> {
        if let Some(rest) = check_target(&head, &self.config.prefix) {
            return self.check_for_front(&head, rest, peer, info, context).await;
        }
        let (head, name) = (&head, self.config.endpoint_at(head.uri.path()).unwrap_or_default());
        context.decision = DecisionLabel::Endpoint;
        if !methods_of(name).split(", ").any(|method| head.method == method) {
            return Err(Fault::method_not_allowed(methods_of(name)));
        }
        let post = head.method == Method::POST;
        let params = if post {
            read_form(body).await?
        } else {
            Params::parse(head.uri.query().unwrap_or_default().as_bytes())?
        };
        let mut call = Call { head, info, params, session: None };
        let (login, now) = (&self.login, self.state.clock.now());
        let forged = post
            && Initiator::of(&head.headers, info, &self.config.trusted_origins)
                == Initiator::Foreign;

        match name {
            "healthz" => Ok(pages::text(StatusCode::OK, "ok\n")),
            "jwks.json" => Ok(pages::json(StatusCode::OK, &self.proxy.jwks())),
            "readyz" => Ok(self.readiness().await),
            _ if name == "account" || name.starts_with("account/") => {
                call.session = self.session(&head.headers, now, context).await?;
                match &call.session {
                    None if context.page.is_some() => login.require(&call).await,
                    None => Ok(self.unauthenticated(&ReturnTo::here(head, info, &self.config))),
                    Some(_) if forged => Err(Fault::cross_origin()),
                    Some(active) => match name.strip_prefix("account/") {
                        Some(setting) => login.setting(setting, &call, active).await,
                        None if post => login.account_action(&call, active).await,
                        None => login.account_page(&call, active).await,
                    },
                }
            }
            _ if Login::is_form(name) => {
                if forged {
                    return Err(Fault::cross_origin());
                }
                call.session = self.session(&head.headers, now, context).await.unwrap_or_default();
                login.form(name, &call).await
            }
            "userinfo" => {
                context.page = None;
                Ok(self.userinfo(self.identify(&mut head.headers.clone(), now, context).await?))
            }
            "sign_in" => {
                // Whoever is stuck with a provider that is down must be able to choose another.
                call.session = self.session(&head.headers, now, context).await.unwrap_or_default();
                login.sign_in_page(&call)
            }
            "start" => login.start(&call).await,
            CALLBACK => login.callback(&call).await,
            // Signing out must work while the provider is down, so the session is not refreshed.
            "sign_out" | "signed_out" => {
                call.session = self.sessions.find(&head.headers, now).await?;
                context.who = call.session.clone().map(Principal::Session);
                if name == "sign_out" {
                    login.sign_out(&call).await
                } else {
                    Ok(login.signed_out_page(&call))
                }
            }
            _ => match name.strip_prefix("backchannel_logout/") {
                Some(provider) => login.backchannel_logout(&call, provider).await,
                None => Err(Fault::not_found()),
            },
        }
    }

    /// The cause is in the log, since anyone can ask this.
    pub async fn readiness(&self) -> Reply {
        match self.ready().await {
            Ok(()) => pages::text(StatusCode::OK, "ok\n"),
            Err(_) => pages::text(StatusCode::SERVICE_UNAVAILABLE, "the store is down\n"),
        }
    }

    fn userinfo(&self, who: Option<Principal>) -> Reply {
        let Some(who) = who else { return self.unauthenticated(&ReturnTo::home(&self.config)) };
        let identity = who.identity();
        let roles: Vec<_> =
            Caller::new(identity, self.state.clock.now()).roles(&self.config.rules.roles).collect();
        let info = json!({
            "user": who.user(),
            "provider": identity.provider,
            "subject": identity.subject,
            "email": identity.email,
            "name": identity.name,
            "username": identity.username,
            "groups": identity.groups,
            "roles": roles,
            "mfa": identity.mfa,
            "claims": identity.claims,
        });
        pages::json(StatusCode::OK, &info)
    }
}

fn methods_of(endpoint: &str) -> &'static str {
    match endpoint.split('/').next().unwrap_or_default() {
        "backchannel_logout" => "POST",
        name if matches!(name, "account" | "sign_out") || Login::is_form(name) => "GET, HEAD, POST",
        _ => "GET, HEAD",
    }
}

async fn read_form(body: Incoming) -> Result<Params, Fault> {
    let read = tokio::time::timeout(FORM_DEADLINE, Limited::new(body, MAX_FORM_BYTES).collect());
    match read.await.map_err(|_| Fault::client_slow())? {
        Ok(form) => Params::parse(&form.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(Fault::body_too_large()),
        Err(_) => Err(Fault::broken_body()),
    }
}
