//! Linking an identity at an OAuth provider to a local account, and unlinking it.

use super::owner::AccountOwner;
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use super::send_to_sign_in::redirect_to_provider;
use crate::administration::delete_credentials;
use crate::authn::oauth::AuthorizeOptions;
use crate::pages::Notice;
use crate::people::{AccessError, Binding, Name, Since};
use crate::request::{Fault, Reply};
use crate::telemetry::SecurityEvent;

pub async fn manage(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let owner = AccountOwner::local(request).await?;
    if let Some(token) = request.params.get("confirm") {
        return confirm(request, &owner, token).await;
    }
    let (providers, back) = (&request.services.providers, request.config().endpoint("account"));
    if !owner.signed_in_recently() {
        return Ok(owner.sign_in_again(&back));
    }
    if let Some(provider) = providers.get(request.param("link")) {
        let options = AuthorizeOptions { other_account: true, ..AuthorizeOptions::default() };
        let to = ReturnTo::own(&back, request.config());
        return redirect_to_provider(request, provider, &to, options, Some(owner.session.key()))
            .await;
    }
    let provider = providers.get(request.param("unlink"));
    let provider = provider.ok_or_else(|| Fault::bad_request("There is no such provider."))?;
    let links = request.services.local()?.links.of(&owner.account).await?;
    if links.iter().all(|link| link.identity.provider != provider.id) {
        return Ok(request.redirect(&back));
    }
    if !owner.account.has_way_in() && links.len() == 1 {
        return Ok(request.back_to_account(Notice::LAST_WAY_IN));
    }
    let changed = owner.unlink(&provider.id).await?;
    let name = request.config().provider_name(&provider.id);
    request
        .services
        .notifications
        .tell(&changed, &format!("Your identity at {name} was unlinked from your account."));
    SecurityEvent::UNLINKED.log_with_link(
        request.info,
        Some(owner.session.user()),
        Some(&provider.id),
    );
    owner
        .reissue_session(
            &changed,
            owner.session.identity().mfa,
            request.back_to_account(Notice::UNLINKED),
        )
        .await
}

async fn confirm(
    request: &EndpointRequest<'_>,
    owner: &AccountOwner<'_>,
    token: &str,
) -> Result<Reply, Fault> {
    let Some(link) = request.services.local()?.links.proposed_in(token, owner.session.key()) else {
        return Ok(request.back_to_account(Notice::EXPIRED));
    };
    let identity = Binding::new(link.identity.clone(), Since::Now);
    request.services.people.current_standing(&identity).await.map_err(AccessError::into_fault)?;
    // This may replace a link at an earlier issuer.
    request.services.people.end_identities_of(&owner.account).await?;
    if !request.services.local()?.users.accounts.link(&owner.account.binding(), &link).await? {
        return Ok(request.back_to_account(Notice::LINK_TAKEN));
    }
    let name = request.config().provider_name(&link.identity.provider);
    request
        .services
        .notifications
        .tell(&owner.account, &format!("An identity at {name} was linked to your account."));
    let outside = link.identity.user();
    SecurityEvent::LINKED.log_with_link(request.info, Some(owner.session.user()), Some(&outside));
    // From now on the provider's word about this user would no longer reach their sessions and tokens.
    let services = request.services;
    services.people.end_everything(&Name::user(&outside)).await?;
    // That has ended them. This only takes them off the store's lists.
    let _ = delete_credentials(&services.sessions, services.grants.as_deref(), &outside).await;
    Ok(request.back_to_account(Notice::LINKED))
}
