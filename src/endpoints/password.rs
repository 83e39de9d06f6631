//! The password form, and the page that sets, changes or removes a password.

use super::complete::complete_sign_in;
use super::owner::AccountOwner;
use super::request::EndpointRequest;
use crate::attempt_limits::{AuthnError, Limit};
use crate::authn::{Authentication, PasswordForm};
use crate::pages::{ChangePassword, Notice};
use crate::request::{Fault, Reply};
use crate::telemetry::{SecurityEvent, metrics};

pub async fn sign_in(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let form = &request.services.password_form;
    let (provider, to) = (form.provider().ok_or_else(Fault::not_found)?, request.return_to()?);
    if !request.is_post() {
        return Ok(request.redirect(&request.link("sign_in", &[to.as_param()])));
    }
    match verify(request, form, request.param("username")).await {
        Ok(authentication) => complete_sign_in(request, authentication, &to).await,
        Err(AuthnError::Rejected) => {
            metrics::LOGINS.count([provider, "failure"]);
            super::sign_in::form(request, &to, Some("That account and password do not match."))
        }
        Err(AuthnError::Fault(fault)) => Err(fault),
    }
}

pub async fn change(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let owner = AccountOwner::local(request).await?;
    if request.is_post() && request.param("action") == "remove" {
        return remove(request, &owner).await;
    }
    let passwords = &request.services.local()?.passwords;
    let login = &owner.account.login();
    let user = owner.session.user();
    let has_password = owner.account.password_hash.is_some();
    if !has_password && !owner.signed_in_recently() {
        return Ok(owner.sign_in_again(&request.config().endpoint("account/password")));
    }
    let page = |error| {
        request.form_page(&ChangePassword {
            has_password,
            login,
            password_hint: passwords.hint(),
            error,
        })
    };
    if !request.is_post() {
        return Ok(page(None));
    }
    if has_password {
        match verify(request, &request.services.password_form.local_only(), login).await {
            Ok(_) => {}
            Err(AuthnError::Rejected) => {
                return Ok(page(Some("That is not your current password.")));
            }
            Err(AuthnError::Fault(fault)) => return Err(fault),
        }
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
    owner.report(SecurityEvent::PASSWORD_CHANGED, "The password of your account was changed.");
    let reply = request.back_to_account(Notice::PASSWORD_CHANGED);
    owner.reissue_session(&changed, owner.session.identity().mfa, reply).await
}

pub fn may_remove(owner: &AccountOwner<'_>) -> bool {
    owner.account.password_hash.is_some()
        && !owner.account.passkeys.is_empty()
        && owner.may_add_passkey()
}

async fn remove(request: &EndpointRequest<'_>, owner: &AccountOwner<'_>) -> Result<Reply, Fault> {
    if !owner.signed_in_recently() {
        return Ok(owner.sign_in_again(&request.config().endpoint("account")));
    }
    if !may_remove(owner) {
        return Ok(request.back_to_account(Notice::LAST_WAY_IN));
    }
    let changed = owner
        .change(|account| (account.password_hash, account.epoch) = (None, account.epoch + 1))
        .await?;
    owner.report(SecurityEvent::PASSWORD_REMOVED, "The password was removed from your account.");
    owner
        .reissue_session(
            &changed,
            owner.session.identity().mfa,
            request.back_to_account(Notice::PASSWORD_REMOVED),
        )
        .await
}

async fn verify(
    request: &EndpointRequest<'_>,
    form: &PasswordForm,
    login: &str,
) -> Result<Authentication, AuthnError> {
    let (password, remember) = (request.secret_param("password"), request.has_param("remember"));
    form.verify(login, password, remember, &request.head.headers, request.info).await
}
