//! Turning the second factor on and off.

use http::StatusCode;
use qrcode::{Color, QrCode};

use super::owner::AccountOwner;
use super::request::EndpointRequest;
use super::return_to::ReturnTo;
use crate::attempt_limits::AuthnError;
use crate::pages::{Enrol, Notice, RecoveryCodes};
use crate::people::accounts::{Account, Totp};
use crate::request::{Fault, Reply, with_query};
use crate::telemetry::SecurityEvent;

pub async fn manage(request: &EndpointRequest<'_>) -> Result<Reply, Fault> {
    let owner = AccountOwner::required(request).await?;
    let back = request.config().endpoint("account");
    let to = if request.has_param("rd") {
        request.return_to()?
    } else {
        ReturnTo::own(&back, request.config())
    };
    if owner.account.totp.is_none() {
        return enrol(request, &owner, &to).await;
    }
    if !request.is_post() || !request.has_param("action") {
        return Ok(request.go_on_to(&to, Vec::new()).await);
    }
    if !owner.signed_in_recently() {
        return Ok(owner.sign_in_again(&back));
    }
    match request.param("action") {
        "remove" => {
            let changed = owner.change(|account| account.set_totp(None)).await?;
            owner.report(
                SecurityEvent::TOTP_REMOVED,
                "The authenticator app was removed from your account.",
            );
            let has_passkey = changed.has_second_factor();
            let reply = request.back_to_account(if has_passkey {
                Notice::APP_REMOVED
            } else {
                Notice::TOTP_REMOVED
            });
            owner.reissue_session(&changed, owner.keeps_mfa(&changed), reply).await
        }
        "new_codes" => {
            let codes = Totp::new_recovery_codes();
            let replace = |account: &mut Account| {
                if let Some(totp) = &mut account.totp {
                    totp.set_recovery_codes(&codes);
                }
            };
            owner.change(replace).await?;
            owner.report(
                SecurityEvent::RECOVERY_CODES_REPLACED,
                "Your recovery codes were replaced.",
            );
            Ok(request.page(StatusCode::OK, &RecoveryCodes { codes: &codes, next: &back }))
        }
        _ => Err(Fault::bad_request("The form names no action.")),
    }
}

/// The key is shown only after a recent sign-in, so a right code proves one and the POST need not
/// ask again.
async fn enrol(
    request: &EndpointRequest<'_>,
    owner: &AccountOwner<'_>,
    to: &ReturnTo,
) -> Result<Reply, Fault> {
    let apps = &request.services.second_factors()?.apps;
    let mut error = None;
    if request.is_post() {
        match apps.enrol(owner.session, &owner.account, request.param("code"), request.info).await {
            Ok((totp, codes)) => {
                let changed = owner.change(|account| account.set_totp(Some(totp.clone()))).await?;
                owner.report(
                    SecurityEvent::TOTP_ENROLLED,
                    "An authenticator app was added to your account.",
                );
                let page = request.page(
                    StatusCode::OK,
                    &RecoveryCodes { codes: &codes, next: &request.in_full(to).await },
                );
                return owner.reissue_session(&changed, true, page).await;
            }
            Err(AuthnError::Rejected) => {
                error = Some(
                    "That code is not right. Check that your device’s clock is set automatically.",
                );
            }
            Err(AuthnError::Fault(fault)) => return Err(fault),
        }
    }
    if !owner.signed_in_recently() {
        let here = with_query(&request.config().endpoint("account/totp"), &[("rd", to.as_str())]);
        return Ok(owner.sign_in_again(&here));
    }
    let totp = apps.key_to_enrol(owner.session);
    let uri = totp.uri(&request.services.pages.site, &owner.account.login());
    let qr = QrCode::new(&uri).map_err(Fault::internal)?;
    let dark = qr.to_colors().into_iter().enumerate().filter(|(_, color)| *color == Color::Dark);
    Ok(request.form_page(&Enrol {
        qr_path: dark
            .map(|(at, _)| format!("M{} {}h1v1h-1z", at % qr.width(), at / qr.width()))
            .collect(),
        qr_size: qr.width(),
        add_passkey: owner
            .may_add_passkey()
            .then(|| request.link("account/passkeys", &[("rd", to.as_str())])),
        uri: &uri,
        secret: totp.secret.expose(),
        rd: to.as_str(),
        error,
    }))
}
