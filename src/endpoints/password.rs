//! The password form, and the page that changes a password.

use super::complete::complete_sign_in;
use super::owner::AccountOwner;
use super::request::EndpointRequest;
use crate::authn::{Authentication, AuthnError, Limit, Passwords};
use crate::pages::{ChangePassword, Notice};
use crate::request::{Fault, Reply};
use crate::telemetry::{SecurityEvent, metrics};

pub async fn sign_in(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (local, to) = (request.services.local()?, request.return_to()?);
    if !request.is_post() {
        return Ok(request.redirect(&request.link("sign_in", &[to.as_param()])));
    }
    match verify(request, &local.passwords, request.param("username")).await {
        Ok(authentication) => complete_sign_in(request, authentication, &to).await,
        Err(AuthnError::Rejected) => {
            metrics::LOGINS.count([&local.users.provider, "failure"]);
            Ok(super::sign_in::form(request, &to, Some("That account and password do not match.")))
        }
        Err(AuthnError::Fault(fault)) => Err(fault),
    }
}

pub async fn change(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let owner = AccountOwner::required(request).await?;
    let (passwords, login, user) =
        (&owner.local.passwords, owner.account.login(), owner.session.user());
    let page = |error| {
        request.form_page(&ChangePassword { login, password_hint: passwords.hint(), error })
    };
    if !request.is_post() {
        return Ok(page(None));
    }
    match verify(request, passwords, login).await {
        Ok(_) => {}
        Err(AuthnError::Rejected) => return Ok(page(Some("That is not your current password."))),
        Err(AuthnError::Fault(fault)) => return Err(fault),
    }
    // Judging and hashing a new password is slow, so it counts even when the old one was right.
    request
        .services
        .limiter
        .charge(&[Limit::attempts_from(request.info.client)], request.info, Some(user))
        .await?;
    let hash = match passwords.hash_new(request.secret_param("new_password"), login).await? {
        Ok(hash) => hash,
        Err(complaint) => return Ok(page(Some(&complaint))),
    };
    let changed = owner.change(|account| account.set_password(hash.clone())).await?;
    SecurityEvent::PASSWORD_CHANGED.log(request.info, Some(user));
    let reply = request.back_to_account(Notice::PASSWORD_CHANGED);
    owner.reissue_session(&changed, owner.session.identity().mfa, reply).await
}

async fn verify(
    request: &EndpointRequest<'_>,
    passwords: &Passwords,
    login: &str,
) -> Result<Authentication, AuthnError> {
    let (password, remember) = (request.secret_param("password"), request.has_param("remember"));
    passwords.verify(login, password, remember, &request.head.headers, request.info).await
}
