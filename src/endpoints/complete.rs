//! The last step of every way to sign in: from an `Authentication` to a session.

use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::authn::{Authentication, PendingSignIn};
use crate::pages::with_cookies;
use crate::request::{Fault, Reply};
use crate::session::SessionScope;
use crate::telemetry::{SecurityEvent, metrics};

/// Refuses a disabled account, asks for the second factor if one is still needed, and otherwise
/// creates the session and sends the browser on to `to`.
pub async fn complete_sign_in(
    request: &EndpointRequest<'_>,
    authentication: Authentication,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    let (services, identity) = (request.services, authentication.identity());
    crate::telemetry::note_person(identity);
    if authentication.account().is_some_and(|account| account.disabled) {
        SecurityEvent::DISABLED.log(request.info, Some(&identity.user()));
        return Err(Fault::forbidden(
            "This account is disabled. Please ask this site’s administrator.",
        ));
    }
    if authentication.needs_second_step() {
        return ask_for_second_factor(request, &PendingSignIn::new(&authentication, None), to);
    }

    let session = authentication.to_session();
    let mut cookies =
        services.sessions.create(session, &request.head.headers, request.info.client).await?;
    cookies.extend(authentication.account().map(|account| services.devices.mint(account)));
    if let Some((local, account)) = services.local.as_ref().zip(authentication.account())
        && identity.provider == local.users.provider
    {
        // Listings alone show this, so a failure does not stop the sign-in.
        let _ = local.users.accounts.note_sign_in(&account.id).await;
    }
    SecurityEvent::SIGNED_IN.log(request.info, Some(&identity.user()));
    metrics::LOGINS.count([&identity.provider, "success"]);
    Ok(request.go_on_to(to, cookies).await)
}

/// Like [`complete_sign_in`], for an account whose password or passkey has just been set by a link or a code.
pub async fn complete_reset(
    request: &EndpointRequest<'_>,
    authentication: Authentication,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    if let Some(account) = authentication.account() {
        let what = if account.password_hash.is_some() { "password" } else { "passkey" };
        request
            .services
            .notifications
            .tell(account, &format!("A new {what} was set for your account."));
    }
    // The new epoch has ended the old sessions already. This takes them off the list in a store.
    request
        .services
        .sessions
        .end_scope(SessionScope::User(&authentication.identity().user()), None)
        .await?;
    complete_sign_in(request, authentication, to).await
}

pub fn ask_for_second_factor(
    request: &EndpointRequest<'_>,
    pending: &PendingSignIn,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    let cookie = request.services.local()?.second_factors.set_cookie(pending);
    Ok(with_cookies(request.redirect(&request.link("second_factor", &[to.as_param()])), [cookie]))
}
