//! The form for the second step of a sign-in.

use super::complete::{check_person, complete_sign_in, reset_password};
use super::passkey_form;
use super::request::EndpointRequest;
use crate::attempt_limits::AuthnError;
use crate::pages::{Notice, SecondFactor, with_cookies};
use crate::request::{Fault, Reply};

pub async fn form(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let factors = request.services.second_factors()?;
    let to = request.return_to()?;
    let expired = || Ok(request.back_to_sign_in(Notice::EXPIRED, &to));
    let Some(pending) = factors.pending.find(&request.head.headers).await? else {
        return expired();
    };
    let account = &pending.awaited;
    let sign_in = request.link("sign_in", &[to.as_param(), ("switch", "1")]);
    let page = |error| {
        let challenge = match &factors.passkeys {
            Some(passkeys) => passkeys.challenge_for_second_step(account)?,
            None => None,
        };
        Ok(request.form_page(&SecondFactor {
            account: pending.has_several_factors().then(|| account.login()),
            passkey: challenge.map(passkey_form::prompt),
            has_totp: account.totp.is_some(),
            sign_in: &sign_in,
            rd: to.as_param().1,
            error,
        }))
    };
    if !request.is_post() {
        return page(None);
    }

    // No code is used up for a sign-in that cannot succeed.
    check_person(request, &mut pending.authentication()).await?;
    let (checked, refusal) = match &factors.passkeys {
        Some(passkeys) if request.has_param("credential") => (
            passkeys.second_step(&pending, passkey_form::answer_in(request), request.info).await,
            passkey_form::REFUSED,
        ),
        _ => (
            factors.apps.verify(&pending, request.param("code"), request.info).await,
            "That code is not right, or was already used.",
        ),
    };
    let authentication = match checked {
        Ok(authentication) => authentication,
        Err(AuthnError::Rejected) => return page(Some(refusal)),
        Err(AuthnError::Fault(fault)) => return Err(fault),
    };
    let is_last_step = authentication.awaited_account().is_none();
    let reply = match pending.new_password() {
        None => complete_sign_in(request, authentication, &to).await?,
        Some(hash) => match reset_password(request, authentication, hash.clone(), &to).await? {
            Some(reply) => reply,
            None => return expired(),
        },
    };
    Ok(with_cookies(reply, is_last_step.then(|| factors.pending.delete_cookie())))
}
