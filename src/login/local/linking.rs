//! Identities at OAuth providers as further ways into an account. Only its owner makes a link; a
//! matching address never does.

use std::time::Duration;

use http::StatusCode;

use super::Owner;
use crate::accounts::Link;
use crate::identity::Identity;
use crate::login::attempt::Attempt;
use crate::login::oauth::AuthorizeOptions;
use crate::login::{Call, Login, ReturnTo};
use crate::pages::{ConfirmLink, LinkRow, Notice, SignInMethods};
use crate::request::{Fault, Reply};
use crate::session::{ActiveSession, ProviderTokens, Session};
use crate::telemetry::SecurityEvent;

const TIME_TO_CONFIRM: Duration = Duration::from_secs(600);

impl Login {
    /// What follows a sign-in at an OAuth provider.
    pub(in crate::login) async fn after_provider(
        &self,
        call: &Call<'_>,
        session: Session,
        attempt: &Attempt,
        to: &ReturnTo,
    ) -> Result<Reply, Fault> {
        let outside = &session.identity;
        // A strict cookie does not come with the callback, so the link is made by one more request.
        if let Some(session_key) = &attempt.link_for {
            let link = Link {
                provider: outside.provider.clone(),
                subject: outside.subject.clone(),
                label: outside.label(),
            };
            let token = self.forms.seal(
                &format!("link {session_key}"),
                &link,
                self.clock.now() + TIME_TO_CONFIRM,
            );
            return Ok(self.page(
                call,
                StatusCode::OK,
                &ConfirmLink {
                    provider: self.provider_name(&link.provider),
                    label: &link.label,
                    token,
                },
            ));
        }
        let Some(local) = self.local() else { return self.admit(call, session, to).await };
        let Some(account) = local.accounts.by_link(&outside.provider, &outside.subject).await?
        else {
            return self.admit(call, session, to).await;
        };
        let session = Session {
            identity: Identity {
                signed_in: outside.signed_in,
                mfa: outside.mfa,
                ..local.identity(&account)
            },
            // The account answers for the session now. What stays lets the provider's logout end it.
            grant: session.grant.map(|grant| ProviderTokens {
                provider: grant.provider,
                sub: grant.sub,
                sid: grant.sid,
                ..ProviderTokens::default()
            }),
            ..Session::default()
        };
        self.admit_local(call, session, Some(&account), to).await
    }

    pub(super) async fn manage_links(
        &self,
        call: &Call<'_>,
        owner: &Owner<'_>,
    ) -> Result<Reply, Fault> {
        let (accounts, id, back) =
            (owner.local.accounts, &owner.account.id, self.config.endpoint("account"));
        if let Some(token) = call.params.get("confirm") {
            let Some(link) = self.forms.open::<Link>(
                &format!("link {}", owner.active.key),
                token,
                self.clock.now(),
            ) else {
                return Ok(self.back_to_account(call, Notice::EXPIRED));
            };
            if !accounts.link(id, &link.value).await? {
                return Ok(self.back_to_account(call, Notice::LINK_TAKEN));
            }
            call.audit_link(
                SecurityEvent::LINKED,
                &owner.active.user,
                &format!("{}:{}", link.value.provider, link.value.subject),
            );
            return Ok(self.back_to_account(call, Notice::LINKED));
        }
        if let Some(reply) = self.unless_fresh(call, owner, &back) {
            return Ok(reply);
        }
        if let Some(provider) = call.params.get("link").and_then(|id| self.provider(id)) {
            let wish = AuthorizeOptions { other_account: true, ..AuthorizeOptions::default() };
            return self
                .leave_for(
                    provider,
                    call,
                    &ReturnTo::own(&back, &self.config),
                    wish,
                    Some(&owner.active.key),
                )
                .await;
        }
        let provider = call
            .params
            .get("unlink")
            .and_then(|id| self.provider(id))
            .ok_or_else(|| Fault::bad_request("There is no such provider."))?;
        if !accounts.unlink(id, &provider.id).await? {
            return Ok(call.redirect(&back));
        }
        let account = self.change(owner, |account| account.epoch += 1).await?;
        call.audit_link(SecurityEvent::UNLINKED, &owner.active.user, &provider.id);
        self.reissue_session(
            call,
            owner,
            &account,
            owner.active.session.identity.mfa,
            self.back_to_account(call, Notice::UNLINKED),
        )
        .await
    }

    /// The part of the account page that only a local account has.
    pub(in crate::login) async fn sign_in_methods(
        &self,
        active: &ActiveSession,
    ) -> Result<Option<SignInMethods<'_>>, Fault> {
        let Some(Owner { local, account, .. }) = self.owner(active).await? else { return Ok(None) };
        let links = local.accounts.links(&account.id).await?;
        let rows = self.oauth.iter().map(|provider| LinkRow {
            id: &provider.id,
            name: self.provider_name(&provider.id),
            label: links
                .iter()
                .find(|link| link.provider == provider.id)
                .map(|link| link.label.clone()),
        });
        Ok(Some(SignInMethods {
            recovery_codes_left: account.recovery_codes_left(),
            links: rows.collect(),
        }))
    }
}
