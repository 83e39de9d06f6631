//! Events that decide or change who can get in. Their names are an interface.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::request::RequestInfo;

const MAX_UNSAVED: usize = 500;
const MAX_FIELD_CHARS: usize = 300;

/// The latest of each kind that the console's lists do not have yet.
static UNSAVED: [Mutex<VecDeque<RecordedEvent>>; 2] = [const { Mutex::new(VecDeque::new()) }; 2];

#[derive(Clone, Copy, PartialEq)]
pub struct SecurityEvent {
    name: &'static str,
    message: &'static str,
    kind: EventKind,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    /// Signing in and out, and failing to.
    Attempt,
    Change,
}

/// One occurrence. It is a stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct RecordedEvent {
    pub at: Time,
    pub kind: EventKind,
    pub name: String,
    pub message: String,
    pub user: Option<String>,
    pub client: Option<String>,
    /// The administrator, for a change that the user did not make.
    pub by: Option<String>,
    pub detail: Option<String>,
}

macro_rules! events {
    ($($constant:ident: $kind:ident, $name:literal, $message:literal;)*) => {
        impl SecurityEvent {
            $(pub const $constant: Self = Self { name: $name, message: $message, kind: EventKind::$kind };)*
        }
    };
}

events! {
    SIGNED_IN: Attempt, "signed_in", "signed in";
    SIGNED_OUT: Attempt, "signed_out", "signed out";
    PROVIDER_LOGOUT: Attempt, "provider_logout", "signed out by the provider";
    SESSIONS_ENDED: Attempt, "sessions_ended", "sessions ended by their user";
    WRONG_PASSWORD: Attempt, "wrong_password", "a password was refused";
    WRONG_CODE: Attempt, "wrong_code", "a code from a mail was refused";
    WRONG_SECOND_FACTOR: Attempt, "wrong_second_factor", "a second factor was refused";
    WRONG_BROWSER: Attempt, "wrong_browser", "a link was opened in another browser than the one that asked";
    DISABLED: Attempt, "account_disabled", "a disabled account was refused";
    BLOCKED: Attempt, "sign_in_blocked", "someone who is blocked was refused";
    RATE_LIMITED: Attempt, "rate_limited", "there were too many attempts";
    MAIL_REQUESTED: Attempt, "mail_requested", "a link and code were asked for";
    MAIL_REFUSED: Attempt, "mail_refused", "no link was sent, as the address is unknown, disabled or not allowed";
    REGISTERED: Change, "registered", "an account was created";
    PASSWORD_RESET: Change, "password_reset", "a password was reset";
    PASSWORD_CHANGED: Change, "password_changed", "a password was changed";
    TOTP_ENROLLED: Change, "totp_enrolled", "a second factor was set up";
    TOTP_REMOVED: Change, "totp_removed", "a second factor was removed";
    RECOVERY_CODE_USED: Change, "recovery_code_used", "a recovery code was used";
    RECOVERY_CODES_REPLACED: Change, "recovery_codes_replaced", "recovery codes were replaced";
    LINKED: Change, "identity_linked", "an outside identity was linked";
    UNLINKED: Change, "identity_unlinked", "an outside identity was unlinked";
    WRONG_PASSKEY: Attempt, "wrong_passkey", "a passkey was refused";
    PASSKEY_ADDED: Change, "passkey_added", "a passkey was added";
    PASSKEY_REMOVED: Change, "passkey_removed", "a passkey was removed";
    PASSWORD_REMOVED: Change, "password_removed", "a password was removed";
    USER_ADDED: Change, "user_added", "a user was added";
    USERS_IMPORTED: Change, "users_imported", "users were imported";
    INVITED: Change, "invited", "a user was invited";
    RESET_LINK_MADE: Change, "reset_link_made", "a reset link was made";
    USER_DISABLED: Change, "user_disabled", "a user was disabled";
    USER_ENABLED: Change, "user_enabled", "a user was enabled";
    USER_BLOCKED: Change, "user_blocked", "a user or an address was blocked";
    USER_UNBLOCKED: Change, "user_unblocked", "a block was lifted";
    USER_REMOVED: Change, "user_removed", "a user was removed";
    GROUPS_CHANGED: Change, "groups_changed", "groups were changed";
    ADDRESS_CHANGED: Change, "address_changed", "an address was changed";
    SECOND_FACTOR_RESET: Change, "second_factor_reset", "the second factors were reset";
    SESSIONS_REVOKED: Change, "sessions_revoked", "sessions were ended by an administrator";
    GRANT_CREATED: Change, "grant_created", "a token was made or a program was approved";
    GRANT_REVOKED: Change, "grant_revoked", "a token or a program's access was revoked";
    GRANT_REUSED: Change, "grant_reused", "a used code or refresh token came again, so its grant was revoked";
    WRONG_DEVICE_CODE: Attempt, "wrong_device_code", "a terminal's code was refused";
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
        keep_unsaved(RecordedEvent {
            detail: link.map(From::from),
            ..self.recorded(user, Some(&client))
        });
    }

    /// `grant` is its id, and `name` what its owner or client calls it.
    pub fn log_with_grant(self, request: &RequestInfo, user: &str, grant: &str, name: &str) {
        let (client, request_id) = (crate::request::client_text(request.client), request.id_text());
        super::metrics::SECURITY_EVENTS.count([self.name]);
        tracing::info!(event = self.name, user, grant, name, %client, request_id, "{}", self.message);
        keep_unsaved(RecordedEvent {
            detail: Some(format!("{name} ({grant})")),
            ..self.recorded(Some(user), Some(&client))
        });
    }

    pub fn recorded(self, user: Option<&str>, client: Option<&str>) -> RecordedEvent {
        let [user, client] = [user, client].map(|text| text.map(From::from));
        RecordedEvent {
            at: Time::system(),
            kind: self.kind,
            name: self.name.into(),
            message: self.message.into(),
            by: None,
            detail: None,
            user,
            client,
        }
    }
}

impl RecordedEvent {
    /// For an administrator's change. `at` is when it was made, which for a command is before this line.
    pub fn log(self) {
        let Self { at, name, message, user, client, by, detail, .. } = &self;
        super::metrics::SECURITY_EVENTS.count([name]);
        tracing::info!(event = name, user, by, detail, client, %at, "{message}");
        keep_unsaved(self);
    }
}

pub fn keep_unsaved(mut event: RecordedEvent) {
    for text in [&mut event.user, &mut event.detail].into_iter().flatten() {
        *text = text.chars().take(MAX_FIELD_CHARS).collect();
    }
    let mut unsaved = UNSAVED[event.kind as usize].lock();
    if unsaved.len() == MAX_UNSAVED {
        unsaved.pop_front();
    }
    unsaved.push_back(event);
}

pub fn take_unsaved(kind: EventKind) -> Vec<RecordedEvent> {
    UNSAVED[kind as usize].lock().drain(..).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_stored_event_of_format_1_opens() {
        let stored = include_str!("../../tests/fixtures/formats/event-1.json");
        let event: super::RecordedEvent = serde_json::from_str(stored).unwrap();
        assert_eq!(
            serde_json::json!(event),
            serde_json::from_str::<serde_json::Value>(stored).unwrap()
        );
    }
}
