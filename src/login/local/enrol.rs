//! Turning the second factor on and off.

use http::StatusCode;
use qrcode::{Color, QrCode};

use super::Owner;
use super::limit::Limit;
use crate::accounts::Totp;
use crate::login::{Call, Login, ReturnTo};
use crate::pages::{Enrol, Notice, RecoveryCodes};
use crate::request::{Fault, Reply, with_query};
use crate::session::derive_key;
use crate::telemetry::SecurityEvent;

impl Login {
    pub(super) async fn manage_totp(
        &self,
        call: &Call<'_>,
        owner: &Owner<'_>,
    ) -> Result<Reply, Fault> {
        let back = self.config.endpoint("account");
        let to = match call.params.get("rd") {
            Some(_) => ReturnTo::from_params(&call.params, &self.config)?,
            None => ReturnTo::own(&back, &self.config),
        };
        if owner.account.totp.is_none() {
            return self.enrol(call, owner, &to).await;
        }
        let Some(action) = call.params.get("action").filter(|_| call.is_post()) else {
            return Ok(call.redirect(to.as_str()));
        };
        if let Some(reply) = self.unless_fresh(call, owner, &back) {
            return Ok(reply);
        }
        match action {
            "remove" => {
                let account = self.change(owner, |account| account.set_totp(None)).await?;
                call.audit(SecurityEvent::TOTP_REMOVED, Some(&owner.active.user));
                self.reissue_session(
                    call,
                    owner,
                    &account,
                    false,
                    self.back_to_account(call, Notice::TOTP_REMOVED),
                )
                .await
            }
            "new_codes" => {
                let codes = Totp::new_recovery_codes();
                self.change(owner, |account| {
                    account.totp.iter_mut().for_each(|totp| totp.set_recovery_codes(&codes))
                })
                .await?;
                call.audit(SecurityEvent::RECOVERY_CODES_REPLACED, Some(&owner.active.user));
                Ok(self.page(call, StatusCode::OK, &RecoveryCodes { codes: &codes, next: &back }))
            }
            _ => Err(Fault::bad_request("The form names no action.")),
        }
    }

    /// Only a fresh sign-in is shown the key, so a right code is proof of one too.
    async fn enrol(
        &self,
        call: &Call<'_>,
        owner: &Owner<'_>,
        to: &ReturnTo,
    ) -> Result<Reply, Fault> {
        // The same for the whole session, as phones reload the page on the way back from the app.
        let mut totp = Totp::new(
            &owner.active.derive(&derive_key(&self.config.session.secrets[0], "totp enrolment"))
                [..20],
        );
        if call.is_post() {
            let limits = Limit::second_factors(&owner.account.id);
            self.charge(call, &limits, Some(&owner.active.user)).await?;
            if totp.spend(call.params.get("code").unwrap_or_default(), self.clock.now()).is_some() {
                self.refund(&limits).await;
                let codes = Totp::new_recovery_codes();
                totp.set_recovery_codes(&codes);
                let account =
                    self.change(owner, |account| account.set_totp(Some(totp.clone()))).await?;
                call.audit(SecurityEvent::TOTP_ENROLLED, Some(&owner.active.user));
                let page = self.page(
                    call,
                    StatusCode::OK,
                    &RecoveryCodes { codes: &codes, next: to.as_str() },
                );
                return self.reissue_session(call, owner, &account, true, page).await;
            }
        }
        if let Some(reply) = self.unless_fresh(
            call,
            owner,
            &with_query(&self.config.endpoint("account/totp"), &[("rd", to.as_str())]),
        ) {
            return Ok(reply);
        }
        let uri = totp.uri(&self.pages.site, owner.account.login());
        let qr = QrCode::new(&uri).map_err(Fault::internal)?;
        let dark =
            qr.to_colors().into_iter().enumerate().filter(|(_, color)| *color == Color::Dark);
        let page = Enrol {
            qr_path: dark
                .map(|(at, _)| format!("M{} {}h1v1h-1z", at % qr.width(), at / qr.width()))
                .collect(),
            qr_size: qr.width(),
            uri: &uri,
            secret: totp.secret.expose(),
            rd: to.as_str(),
            error: call.is_post().then_some(
                "That code is not right. Check that your device’s clock is set automatically.",
            ),
        };
        Ok(self.form_page(call, &page))
    }
}
