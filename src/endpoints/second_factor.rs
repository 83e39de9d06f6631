//! The form for the second step of a sign-in.

use super::complete::{complete_reset, complete_sign_in};
use super::passkeys;
use super::request::EndpointRequest;
use crate::attempt_limits::AuthnError;
use crate::pages::{Notice, SecondFactor, with_cookies};
use crate::request::{Fault, Reply};

pub async fn form(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (local, to) = (request.services.local()?, request.return_to()?);
    let expired = || Ok(request.back_to_sign_in(Notice::EXPIRED, &to));
    let Some((pending, account)) = local.second_factors.pending_in(&request.head.headers).await?
    else {
        return expired();
    };
    let sign_in = request.link("sign_in", &[to.as_param(), ("switch", "1")]);
    let page = |error| {
        let challenge = local
            .passkeys
            .as_ref()
            .map(|passkeys| passkeys.challenge_for_second_step(&account))
            .transpose()?;
        let (passkey, has_totp) =
            (challenge.flatten().map(passkeys::prompt), account.totp.is_some());
        Ok(request.form_page(&SecondFactor {
            passkey,
            has_totp,
            sign_in: &sign_in,
            rd: to.as_param().1,
            error,
        }))
    };
    if !request.is_post() {
        return page(None);
    }

    let (checked, refusal) =
        match local.passkeys.as_ref().filter(|_| request.has_param("credential")) {
            Some(passkeys) => (
                passkeys
                    .second_step(&pending, &account, passkeys::answer_in(request), request.info)
                    .await,
                passkeys::REFUSED,
            ),
            None => (
                local
                    .second_factors
                    .verify(&pending, &account, request.param("code"), request.info)
                    .await,
                "That code is not right, or was already used.",
            ),
        };
    let authentication = match checked {
        Ok(authentication) => authentication,
        Err(AuthnError::Rejected) => return page(Some(refusal)),
        Err(AuthnError::Fault(fault)) => return Err(fault),
    };
    let reply = match &pending.new_password {
        None => complete_sign_in(request, authentication, &to).await?,
        Some(hash) => {
            match local.passwords.carry_out_reset(authentication, hash, request.info).await? {
                Some(authentication) => complete_reset(request, authentication, &to).await?,
                None => return expired(),
            }
        }
    };
    Ok(with_cookies(reply, [local.second_factors.delete_cookie()]))
}
