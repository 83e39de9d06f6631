//! The `account` page: who you are, where you are signed in, and how pages look.

use std::time::Duration;

use http::StatusCode;

use super::{Call, Login};
use crate::pages::{Account, Notice, SessionRow, THEME_COOKIE, Theme};
use crate::policy::Caller;
use crate::request::{Fault, Reply};
use crate::session::{ActiveSession, Scope, Session};
use crate::telemetry::SecurityEvent;

impl Login {
    pub async fn account_page(
        &self,
        call: &Call<'_>,
        active: &ActiveSession,
    ) -> Result<Reply, Fault> {
        let (identity, now) = (&active.session.identity, self.clock.now());
        let listed = self.sessions.list(Some(&active.user)).await?;
        let row = |id: &str, session: &Session| SessionRow {
            id: id.into(),
            browser: session
                .device
                .as_ref()
                .map_or("Unknown browser".into(), |device| device.browser()),
            address: session.device.as_ref().map(|device| device.address.to_string()),
            last_seen: ago(now.since(session.seen)),
            current: id == active.key,
        };
        let mut sessions: Vec<_> =
            listed.iter().flatten().rev().map(|(id, session)| row(id, session)).collect();
        sessions.sort_by_key(|row| !row.current);
        let page = Account {
            name: identity.name.as_deref(),
            who: &identity.label(),
            user: &active.user,
            provider: self.provider_name(&identity.provider),
            security: self.sign_in_methods(active).await?,
            groups: &identity.groups,
            roles: Caller::new(identity, now).roles(&self.config.rules.roles).collect(),
            sessions: listed.is_some().then_some(sessions),
        };
        Ok(self.page(call, StatusCode::OK, &page))
    }

    /// A form of the account page.
    pub async fn account_action(
        &self,
        call: &Call<'_>,
        active: &ActiveSession,
    ) -> Result<Reply, Fault> {
        let back = self.config.endpoint("account");
        if let Some(theme) = call.params.get("theme") {
            let cookies = &self.sessions.cookies;
            let line = match Theme::from_code(theme) {
                Some(_) => cookies.set(THEME_COOKIE, theme, Duration::from_secs(400 * 86_400)),
                None => cookies.delete(THEME_COOKIE),
            };
            return Ok(crate::pages::with_cookies(call.redirect(&back), [line]));
        }
        let which = call
            .params
            .get("end")
            .ok_or_else(|| Fault::bad_request("The form names no action."))?;
        call.audit(SecurityEvent::SESSIONS_ENDED, Some(&active.user));
        match which {
            "others" => {
                if let Some(reply) = self.end_others_of_account(call, active).await? {
                    return Ok(reply);
                }
                self.sessions.end_scope(Scope::User(&active.user), Some(active)).await?;
            }
            id => {
                let own = self.sessions.list(Some(&active.user)).await?.unwrap_or_default();
                if own.iter().any(|(key, _)| key == id) {
                    self.sessions.end_by_key(id).await?;
                }
            }
        }
        Ok(self.redirect_with(call, &back, Notice::SESSIONS_ENDED))
    }
}

fn ago(span: Duration) -> String {
    match span.as_secs() / 60 {
        0..2 => "just now".into(),
        minutes @ 2..120 => format!("{minutes} minutes ago"),
        minutes @ 120..2880 => format!("{} hours ago", minutes / 60),
        minutes => format!("{} days ago", minutes / 1440),
    }
}
