//! The page of an invitation or an operator's reset link, where the user chooses a passkey or a password.

use super::complete::{check_person, complete_reset, reset_password};
use super::passkey_form::{self, answer_in, name_in, prompt};
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::attempt_limits::{AuthnError, Limit};
use crate::pages::Setup;
use crate::request::{Fault, Reply};
use crate::telemetry::SecurityEvent;

/// A GET only shows the form, since mail scanners and chat programs open links too.
pub async fn form(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (local, token, to) =
        (request.services.local()?, request.param("t"), ReturnTo::home(request.config()));
    let account =
        local.users.accounts.by_setup_token(token).await?.ok_or_else(|| spent(request))?;
    let user = local.users.user(&account);
    // A new passkey would be a way around the second factor that the account has.
    let may_add_passkey = local.users.rules.passkeys && !account.has_second_factor();
    let passkeys = if may_add_passkey { request.services.passkeys().ok() } else { None };
    let login = account.login();
    let page = |error: Option<&str>| {
        Ok(request.form_page(&Setup {
            login: &login,
            is_invitation: account.is_unclaimed(),
            passkey: passkeys
                .map(|passkeys| passkeys.challenge_to_add(&account))
                .transpose()?
                .map(prompt),
            password_hint: local.passwords.hint(),
            token,
            error,
        }))
    };
    if !request.is_post() {
        return page(None);
    }
    let mut so_far = local.passwords.begin_set_up(account.clone());
    check_person(request, &mut so_far).await?;
    if let Some(passkeys) = passkeys
        && request.has_param("credential")
    {
        let passkey = match passkeys
            .created(&account, answer_in(request), name_in(request), request.info)
            .await
        {
            Ok(passkey) => passkey,
            Err(AuthnError::Rejected) => return page(Some(passkey_form::REFUSED)),
            Err(AuthnError::Fault(fault)) => return Err(fault),
        };
        request.services.people.end_identities_of(&account).await?;
        let authentication =
            passkeys.set_up(&account, passkey).await?.ok_or_else(|| spent(request))?;
        SecurityEvent::PASSKEY_ADDED.log(request.info, Some(&user));
        complete_reset(request, authentication, &to).await
    } else {
        // Judging and hashing a password is slow.
        request
            .services
            .limiter
            .charge(&[Limit::attempts_from(request.info.client)], request.info, Some(&user))
            .await?;
        let hash =
            match local.passwords.hash_new(request.secret_param("new_password"), &login).await? {
                Ok(hash) => hash,
                Err(complaint) => return page(Some(&complaint)),
            };
        reset_password(request, so_far, hash, &to).await?.ok_or_else(|| spent(request))
    }
}

fn spent(request: &EndpointRequest<'_>) -> Fault {
    let fault = Fault::login_failed(
        "It was used already, or has expired. If you cannot sign in, ask this site’s administrator for a new one.",
    );
    Fault { title: "This link no longer works", ..fault }
        .offer_sign_in(request.link("sign_in", &[]))
}
