//! The answers for a request that the rules do not admit.

use std::time::Duration;

use http::header::WWW_AUTHENTICATE;
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use serde_json::json;

use super::authorize::Refusal;
use super::identify::Principal;
use super::{Gateway, RequestContext};
use crate::clock::Time;
use crate::config::Rule;
use crate::login::{Call, ReturnTo};
use crate::pages::{self, Denied};
use crate::policy::{Assurance, Caller, Decision, Matches};
use crate::request::{Fault, Params, Reply, RequestInfo, is_browser};
use crate::session::Session;

/// For this long after a sign-in that was asked for a second factor, it is not asked again.
const MFA_PAUSE: Duration = Duration::from_secs(60);

impl Gateway {
    pub(super) async fn refuse(
        &self,
        refusal: Refusal<'_>,
        head: &Parts,
        info: &RequestInfo,
        context: &RequestContext<'_>,
    ) -> Result<Reply, Fault> {
        let call = |who: Option<&Principal>| Call {
            head,
            info,
            params: Params::default(),
            session: who.and_then(Principal::session).cloned(),
        };
        match refusal {
            Refusal::SignIn if context.page.is_some() && !self.config.providers.is_empty() => {
                self.login.require(&call(None)).await
            }
            Refusal::SignIn => {
                let mut reply = self.unauthenticated(&ReturnTo::here(head, info, &self.config));
                // Some webhook senders give their password only when asked. A browser would show a dialog.
                if !self.config.api_keys.is_empty() && !is_browser(&head.headers) {
                    reply
                        .headers_mut()
                        .append(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"api\""));
                }
                Ok(reply)
            }
            Refusal::Deny(rule, who) if context.page.is_some() => {
                self.deny_page(
                    rule,
                    &self.select(head.method.as_str(), head, info)?,
                    &call(who.as_ref()),
                    who.as_ref(),
                )
                .await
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

    pub(super) fn unauthenticated(&self, to: &ReturnTo) -> Reply {
        let login_url = self.login.sign_in_url(to, false);
        let mut reply = pages::json(
            StatusCode::UNAUTHORIZED,
            &json!({ "error": "unauthenticated", "login_url": login_url }),
        );
        reply.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        reply
    }

    async fn deny_page(
        &self,
        rule: Option<&Rule>,
        matches: &Matches<'_, '_>,
        call: &Call<'_>,
        who: Option<&Principal>,
    ) -> Result<Reply, Fault> {
        let now = self.state.clock.now();
        let session = call.session.as_ref().map(|active| &active.session);
        let missing_assurance =
            session.and_then(|session| matches.missing_assurance(&session.identity, now));
        if let Some((session, proof)) = session.zip(missing_assurance)
            && !was_tried(session, matches, now)
            && let Some(reply) =
                self.login.step_up(call, also_needed(proof, session, matches, now)).await?
        {
            return Ok(reply);
        }

        let elsewhere =
            |location: &&str| location.split(['?', '#']).next() != Some(call.head.uri.path());
        if let Some(location) = rule.and_then(|rule| rule.on_deny.as_deref()).filter(elsewhere) {
            return Ok(pages::redirect(&call.head.method, location));
        }
        let label = who.map(|who| who.identity().label());
        let page = Denied {
            who: label.as_deref(),
            rule: rule.map(|rule| rule.name.as_str()),
            lacking: missing_assurance
                .map(|proof| if proof.mfa { "a second factor" } else { "a recent sign-in" }),
            switch_account: &self
                .login
                .sign_in_url(&ReturnTo::here(call.head, call.info, &self.config), true),
            request_id: call.info.id_text(),
        };
        Ok(self.login.page(call, StatusCode::FORBIDDEN, &page))
    }
}

/// Whether the caller would get in, had this session's sign-in proved what it was asked to. Then
/// asking again would only loop.
fn was_tried(session: &Session, matches: &Matches<'_, '_>, now: Time) -> bool {
    let asked = Assurance {
        mfa: session.asked.mfa && now.since(session.created) < MFA_PAUSE,
        ..session.asked
    };
    matches!(
        matches.decide(Some(Caller::new(&session.identity, now).having(asked, session.created))),
        Decision::Allow(_)
    )
}

/// A fresh sign-in starts from nothing, so it must repeat a second factor that the route needs.
fn also_needed(
    proof: Assurance,
    session: &Session,
    matches: &Matches<'_, '_>,
    now: Time,
) -> Assurance {
    let without_mfa = crate::identity::Identity { mfa: false, ..session.identity.clone() };
    Assurance {
        mfa: matches.missing_assurance(&without_mfa, now).map_or(proof.mfa, |needed| needed.mfa),
        ..proof
    }
}
