//! Events that decide or change who can get in. Their names are an interface.

use crate::request::RequestInfo;

#[derive(Clone, Copy)]
pub struct SecurityEvent {
    name: &'static str,
    message: &'static str,
}

macro_rules! events {
    ($($constant:ident: $name:literal, $message:literal;)*) => {
        impl SecurityEvent {
            $(pub const $constant: Self = Self { name: $name, message: $message };)*
        }
    };
}

events! {
    SIGNED_IN: "signed_in", "signed in";
    SIGNED_OUT: "signed_out", "signed out";
    PROVIDER_LOGOUT: "provider_logout", "signed out by the provider";
    SESSIONS_ENDED: "sessions_ended", "sessions ended by their user";
    WRONG_PASSWORD: "wrong_password", "a password was refused";
    WRONG_CODE: "wrong_code", "a code from a mail was refused";
    WRONG_SECOND_FACTOR: "wrong_second_factor", "a second factor was refused";
    WRONG_BROWSER: "wrong_browser", "a link was opened in another browser than the one that asked";
    DISABLED: "account_disabled", "a disabled account was refused";
    RATE_LIMITED: "rate_limited", "there were too many attempts";
    MAIL_REQUESTED: "mail_requested", "a link and code were asked for";
    MAIL_REFUSED: "mail_refused", "no link was sent, as the address is unknown, disabled or not allowed";
    REGISTERED: "registered", "an account was created";
    PASSWORD_RESET: "password_reset", "a password was reset";
    PASSWORD_CHANGED: "password_changed", "a password was changed";
    TOTP_ENROLLED: "totp_enrolled", "a second factor was set up";
    TOTP_REMOVED: "totp_removed", "a second factor was removed";
    RECOVERY_CODE_USED: "recovery_code_used", "a recovery code was used";
    RECOVERY_CODES_REPLACED: "recovery_codes_replaced", "recovery codes were replaced";
    LINKED: "identity_linked", "an outside identity was linked";
    UNLINKED: "identity_unlinked", "an outside identity was unlinked";
}

impl SecurityEvent {
    /// `user` is a user, or an address that is not known to be one.
    pub fn log(self, request: &RequestInfo, user: Option<&str>) {
        self.log_with_link(request, user, None);
    }

    /// `link` is an outside identity, or its provider.
    pub fn log_with_link(self, request: &RequestInfo, user: Option<&str>, link: Option<&str>) {
        let (client, request_id) = (crate::request::client_text(request.client), request.id_text());
        super::metrics::SECURITY_EVENTS.count([self.name]);
        tracing::info!(event = self.name, user, link, %client, request_id, "{}", self.message);
    }
}
