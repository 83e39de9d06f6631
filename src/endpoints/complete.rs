//! The last step of every way to sign in: from an `Authentication` to a session.

use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::administration::delete_credentials;
use crate::authn::{Authentication, SignInRefusal};
use crate::pages::with_cookies;
use crate::people::AccessError;
use crate::request::{Fault, Reply};
use crate::secret::Secret;
use crate::telemetry::{SecurityEvent, metrics};

/// Refuses someone who is blocked or disabled, asks for the second factor if one is still needed,
/// and otherwise creates the session and sends the browser on to `to`.
pub async fn complete_sign_in(
    request: &EndpointRequest<'_>,
    authentication: Authentication,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    complete_in_place_of(request, authentication, to, None).await
}

/// `replaces` is the key of a session whose cookie the browser has and did not send.
pub async fn complete_in_place_of(
    request: &EndpointRequest<'_>,
    mut authentication: Authentication,
    to: &ReturnTo,
    replaces: Option<&str>,
) -> Result<Reply, Fault> {
    let services = request.services;
    check_person(request, &mut authentication).await?;
    if authentication.awaited_account().is_some() {
        return ask_for_second_factor(request, &authentication, None, to).await;
    }

    let session = authentication.to_session();
    let headers = &request.head.headers;
    let mut cookies =
        services.sessions.create(session, headers, request.info.client, replaces).await?;
    cookies.extend(authentication.account().map(|account| services.devices.mint(account)));
    if let Some(account) = authentication.renamed_directory_account() {
        services.second_factors()?.accounts.keep_directory_account(&account).await?;
    }
    let identity = authentication.identity();
    SecurityEvent::SIGNED_IN.log(request.info, Some(&identity.user()));
    metrics::LOGINS.count([&identity.provider, "success"]);
    Ok(request.go_on_to(to, cookies).await)
}

/// Fails with the page for someone who may not sign in.
pub async fn check_person(
    request: &EndpointRequest<'_>,
    authentication: &mut Authentication,
) -> Result<(), Fault> {
    let services = request.services;
    crate::telemetry::note_person(authentication.identity());
    let Err(refusal) = authentication.check(&services.methods, &services.people).await else {
        return Ok(());
    };
    let user = authentication.identity().user();
    Err(match refusal {
        SignInRefusal::Disabled => {
            SecurityEvent::DISABLED.log(request.info, Some(&user));
            Fault::forbidden("This account is disabled. Please ask this site’s administrator.")
        }
        SignInRefusal::Standing(error) => {
            if let AccessError::Blocked = error {
                SecurityEvent::BLOCKED.log(request.info, Some(&user));
            }
            error.into_fault()
        }
    })
}

/// Sets a new password for an account whose mail has been answered or whose setup link has been
/// opened, and signs in. Neither is enough for an account with a second factor, so the password then
/// waits for that. `None` if the account has changed meanwhile.
pub async fn reset_password(
    request: &EndpointRequest<'_>,
    mut authentication: Authentication,
    hash: Secret,
    to: &ReturnTo,
) -> Result<Option<Reply>, Fault> {
    check_person(request, &mut authentication).await?;
    if authentication.awaited_account().is_some() {
        return ask_for_second_factor(request, &authentication, Some(hash), to).await.map(Some);
    }
    if let Some(account) = authentication.account() {
        request.services.people.end_identities_of(account).await?;
    }
    let passwords = &request.services.local()?.passwords;
    match passwords.carry_out_reset(authentication, &hash, request.info).await? {
        Some(authentication) => complete_reset(request, authentication, to).await.map(Some),
        None => Ok(None),
    }
}

/// Like [`complete_sign_in`], for an account whose password or passkey has just been set by a link or a code.
pub async fn complete_reset(
    request: &EndpointRequest<'_>,
    authentication: Authentication,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    let services = request.services;
    if let Some(account) = authentication.account() {
        let what = if account.password_hash.is_some() { "password" } else { "passkey" };
        services.notifications.tell(account, &format!("A new {what} was set for your account."));
        services.people.end_tied_to(std::slice::from_ref(account)).await?;
    }
    // The account's new epoch has ended them already.
    let user = authentication.identity().user();
    delete_credentials(&services.sessions, services.grants.as_deref(), &user).await?;
    complete_sign_in(request, authentication, to).await
}

async fn ask_for_second_factor(
    request: &EndpointRequest<'_>,
    so_far: &Authentication,
    new_password: Option<Secret>,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    let cookie = request.services.second_factors()?.pending.keep(so_far, new_password).await?;
    Ok(with_cookies(request.redirect(&request.link("second_factor", &[to.as_param()])), [cookie]))
}
