//! Signing out, at the visitor's wish or at the provider's.

use std::time::Duration;

use http::{Method, StatusCode};

use super::oauth::Failure;
use super::{Call, Login, ReturnTo};
use crate::pages::{self, SignOut, SignedOut, with_cookies};
use crate::request::{Fault, Initiator, Reply, is_navigation};
use crate::session::Scope;
use crate::telemetry::SecurityEvent;

impl Login {
    pub async fn sign_out(&self, call: &Call<'_>) -> Result<Reply, Fault> {
        let headers = &call.head.headers;
        let meant = match (
            &call.head.method,
            Initiator::of(headers, call.info, &self.config.trusted_origins),
        ) {
            (&Method::POST, source) => source != Initiator::Foreign,
            (&Method::GET, Initiator::Own) => !headers.contains_key("sec-purpose"),
            _ => false,
        };
        if !meant {
            if call.head.method == Method::POST && !is_navigation(headers) {
                return Err(Fault::cross_origin());
            }
            let who = call.session.as_ref().map(|active| active.session.identity.label());
            return Ok(self.page(call, StatusCode::OK, &SignOut { who: who.as_deref() }));
        }

        let mut next = self.link(call, "signed_out", &[]);
        for active in self.sessions.end_all_in(headers).await? {
            call.audit(SecurityEvent::SIGNED_OUT, Some(&active.user));
            let Some((provider, grant)) =
                self.provider_of(&active.session).zip(active.session.grant.as_ref())
            else {
                continue;
            };
            let logout = provider.sign_out(grant, &self.config.endpoint_url("signed_out")).await;
            // A script could not follow a redirect to the provider's site.
            if let Some(logout) = logout
                .filter(|_| headers.get("sec-fetch-mode").is_none_or(|mode| mode == "navigate"))
            {
                next = logout.into();
            }
        }
        Ok(with_cookies(call.redirect(&next), self.sessions.cookies.delete_session(headers)))
    }

    /// It would be dangerous to tell someone that they are signed out when they are not.
    pub fn signed_out_page(&self, call: &Call<'_>) -> Reply {
        match &call.session {
            Some(active) => self.page(
                call,
                StatusCode::OK,
                &SignOut { who: Some(&active.session.identity.label()) },
            ),
            None => self.page(
                call,
                StatusCode::OK,
                &SignedOut { sign_in: &self.sign_in_url(&ReturnTo::home(&self.config), false) },
            ),
        }
    }

    /// OpenID Connect Back-Channel Logout 1.0.
    pub async fn backchannel_logout(&self, call: &Call<'_>, id: &str) -> Result<Reply, Fault> {
        let provider = self.provider(id).ok_or_else(Fault::not_found)?;
        let refused = |cause| {
            Fault::bad_request("The logout token is not valid.")
                .because(format!("provider {id}: {cause}"))
        };
        let token = call
            .params
            .get("logout_token")
            .ok_or_else(|| refused("no logout_token was sent".into()))?;
        let logout = provider.read_logout_token(token).await.map_err(|failure| match failure {
            Failure::Down(cause) => Fault::unavailable(cause),
            other => refused(other.to_string()),
        })?;

        // A replayed token would end the sessions that were begun since its first use.
        let used = format!("logout:{id}:{}", logout.id);
        if self.store.get(&used).await?.is_some() {
            return Err(refused("the logout token was used before".into()));
        }
        let scope = match (&logout.sid, &logout.sub) {
            (Some(sid), _) => Scope::ProviderSession { provider: id, sid },
            (None, Some(sub)) => Scope::Subject { provider: id, sub },
            (None, None) => return Err(refused("the logout token has neither sid nor sub".into())),
        };
        self.sessions.end_scope(scope, None).await?;
        let _ = self
            .store
            .swap(&used, None, Some(("", logout.valid_for + Duration::from_secs(1))))
            .await;
        call.audit(
            SecurityEvent::PROVIDER_LOGOUT,
            logout.sub.map(|sub| format!("{id}:{sub}")).as_deref(),
        );
        Ok(pages::text(StatusCode::OK, ""))
    }
}
