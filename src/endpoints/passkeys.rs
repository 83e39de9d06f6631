//! Signing in with a passkey, and managing those of one's account.

use super::complete::complete_sign_in;
use super::owner::AccountOwner;
use super::passkey_form::{REFUSED, answer_in, name_in, prompt};
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::attempt_limits::AuthnError;
use crate::pages::{AddPasskey, Notice};
use crate::people::accounts::{Account, plain_text};
use crate::request::{Fault, Reply, with_query};
use crate::telemetry::SecurityEvent;

const MAX_PASSKEYS: usize = 20;

pub async fn sign_in(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (passkeys, to) = (request.services.passkeys()?, request.return_to()?);
    if !request.is_post() {
        return Ok(request.redirect(&request.link("sign_in", &[to.as_param()])));
    }
    match passkeys.sign_in(answer_in(request), request.has_param("remember"), request.info).await {
        Ok(authentication) => complete_sign_in(request, authentication, &to).await,
        Err(AuthnError::Rejected) => super::sign_in::form(request, &to, Some(REFUSED)),
        Err(AuthnError::Fault(fault)) => Err(fault),
    }
}

/// `account/passkeys`: the page that adds one, and the forms that rename or remove one.
pub async fn manage(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let (owner, config) = (AccountOwner::required(request).await?, request.config());
    let back = config.endpoint("account");
    let to =
        if request.has_param("rd") { request.return_to()? } else { ReturnTo::own(&back, config) };
    let id = if request.is_post() { request.params.get("id") } else { None };
    if !owner.signed_in_recently() {
        let here = with_query(&config.endpoint("account/passkeys"), &[("rd", to.as_str())]);
        return Ok(owner.sign_in_again(if id.is_some() { &back } else { &here }));
    }
    match (id, request.param("action")) {
        (None, _) => add(request, &owner, &to).await,
        (Some(id), "remove") => remove(request, &owner, id).await,
        (Some(id), _) => {
            let name = plain_text(request.param("name"))
                .ok_or_else(|| Fault::bad_request("A name has 1 to 200 characters."))?;
            let rename = |account: &mut Account| {
                account
                    .passkeys
                    .iter_mut()
                    .filter(|passkey| passkey.id() == id)
                    .for_each(|passkey| passkey.name = name.clone());
            };
            owner.change(rename).await?;
            Ok(request.back_to_account(Notice::SAVED))
        }
    }
}

async fn add(
    request: &EndpointRequest<'_>,
    owner: &AccountOwner<'_>,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    let (passkeys, account) = (request.services.passkeys()?, &owner.account);
    if !passkeys.are_allowed_for(account) {
        return Err(Fault::not_found());
    }
    if account.passkeys.len() >= MAX_PASSKEYS {
        return Err(Fault::bad_request(
            "An account can have 20 passkeys. Please remove one first.",
        ));
    }
    let page = |error| {
        let passkey = prompt(passkeys.challenge_to_add(account)?);
        Ok(request.form_page(&AddPasskey { passkey, rd: to.as_str(), error }))
    };
    if !request.is_post() {
        return page(None);
    }
    let passkey =
        match passkeys.created(account, answer_in(request), name_in(request), request.info).await {
            Ok(passkey) => passkey,
            Err(AuthnError::Rejected) => return page(Some(REFUSED)),
            Err(AuthnError::Fault(fault)) => return Err(fault),
        };
    let changed = owner.change(|account| account.add_passkey(passkey.clone())).await?;
    owner.report(SecurityEvent::PASSKEY_ADDED, "A passkey was added to your account.");
    let reply = match to.as_str() == request.config().endpoint("account") {
        true => request.back_to_account(Notice::PASSKEY_ADDED),
        false => request.go_on_to(to, Vec::new()).await,
    };
    owner.reissue_session(&changed, true, reply).await
}

/// Removing a way in raises the epoch, so two removals at once cannot both succeed.
async fn remove(
    request: &EndpointRequest<'_>,
    owner: &AccountOwner<'_>,
    id: &str,
) -> Result<Reply, Fault> {
    let remove = |account: &mut Account| {
        account.passkeys.retain(|passkey| passkey.id() != id);
        account.epoch += 1;
    };
    let mut outcome = owner.account.clone();
    remove(&mut outcome);
    if outcome.passkeys.len() == owner.account.passkeys.len() {
        return Ok(request.redirect(&request.config().endpoint("account")));
    }
    if !outcome.has_way_in() {
        return Ok(request.back_to_account(Notice::LAST_WAY_IN));
    }
    let changed = owner.change(remove).await?;
    owner.report(SecurityEvent::PASSKEY_REMOVED, "A passkey was removed from your account.");
    let mfa = owner.keeps_mfa(&changed);
    owner.reissue_session(&changed, mfa, request.back_to_account(Notice::PASSKEY_REMOVED)).await
}
