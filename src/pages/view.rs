//! What each template is given, as `page`.

use serde::Serialize;

use super::page::{Page, pages};
use crate::config::AppName;

pages! {
    Account<'_> => "account.html",
    AddPasskey<'_> => "add_passkey.html",
    Setup<'_> => "setup.html",
    AskForMail<'_> => "ask_for_mail.html",
    ChangePassword<'_> => "change_password.html",
    ConfirmLink<'_> => "confirm_link.html",
    Enrol<'_> => "enrol.html",
    RecoveryCodes<'_> => "recovery_codes.html",
    SecondFactor<'_> => "second_factor.html",
    Verify<'_> => "verify.html",
    SignIn<'_> => "sign_in.html",
    SignOut<'_> => "sign_out.html",
    SignedOut<'_> => "signed_out.html",
    Denied<'_> => "denied.html",
    Launcher<'_> => "launcher.html",
    Message<'_> => "message.html",
    Onward<'_> => "onward.html",
}

/// A route's `title` and `icon`.
#[derive(Serialize)]
pub struct App<'a> {
    pub title: &'a str,
    pub icon: Option<&'a str>,
}

impl<'a> App<'a> {
    pub fn of(name: &'a AppName) -> Self {
        Self { title: &name.title, icon: name.icon.as_deref() }
    }
}

#[derive(Serialize)]
pub struct Launcher<'a> {
    pub who: &'a str,
    pub apps: Vec<AppLink<'a>>,
}

#[derive(Serialize)]
pub struct AppLink<'a> {
    pub app: App<'a>,
    pub url: String,
    pub host: String,
}

#[derive(Serialize)]
pub struct SignIn<'a> {
    /// Where the visitor is going.
    pub app: Option<App<'a>>,
    pub choices: Vec<Choice<'a>>,
    pub passkey: Option<PasskeyPrompt>,
    /// The form on the page itself: `password` or `email_link`.
    pub form: Option<&'a str>,
    pub login: &'a str,
    pub remember: bool,
    pub register: Option<String>,
    pub forgot: Option<String>,
    pub rd: &'a str,
    pub error: Option<&'a str>,
}

/// Asks for the address to send a link and code to.
#[derive(Serialize)]
pub struct AskForMail<'a> {
    /// `email_link`, `register` or `forgot`.
    pub purpose: &'a str,
    pub email: &'a str,
    pub sign_in: String,
    pub rd: &'a str,
    pub error: Option<&'a str>,
}

/// Takes the code from a mail, or confirms its link.
#[derive(Serialize)]
pub struct Verify<'a> {
    pub purpose: &'a str,
    pub email: &'a str,
    /// The hidden field that says what is being verified.
    pub token: (&'a str, &'a str),
    /// What was typed so far. `None` when the visitor came by the link.
    pub code: Option<&'a str>,
    pub name: &'a str,
    /// Present when a password is to be chosen.
    pub password_hint: Option<String>,
    pub lifetime: String,
    pub remember: bool,
    /// Whether all that is still needed is the password.
    pub has_code: bool,
    pub ask_again: String,
    pub error: Option<&'a str>,
}

#[derive(Serialize)]
pub struct PasskeyPrompt {
    /// JSON for `navigator.credentials`.
    pub options: String,
    /// The hidden field that goes back with the answer.
    pub challenge: String,
}

#[derive(Serialize)]
pub struct AddPasskey<'a> {
    pub passkey: PasskeyPrompt,
    pub rd: &'a str,
    pub error: Option<&'a str>,
}

/// The page of an invitation or a reset link.
#[derive(Serialize)]
pub struct Setup<'a> {
    pub login: &'a str,
    pub is_invitation: bool,
    pub token: &'a str,
    pub passkey: Option<PasskeyPrompt>,
    pub password_hint: String,
    pub error: Option<&'a str>,
}

#[derive(Serialize)]
pub struct SecondFactor<'a> {
    /// Whose second factor is asked for, if the sign-in needs those of several accounts.
    pub account: Option<String>,
    pub passkey: Option<PasskeyPrompt>,
    pub has_totp: bool,
    pub sign_in: &'a str,
    pub rd: &'a str,
    pub error: Option<&'a str>,
}

#[derive(Serialize)]
pub struct Enrol<'a> {
    /// An SVG path of the QR code's dark modules, and the number of modules on a side.
    pub qr_path: String,
    pub qr_size: usize,
    /// The page that adds a passkey, if that would do instead.
    pub add_passkey: Option<String>,
    pub uri: &'a str,
    pub secret: &'a str,
    pub rd: &'a str,
    pub error: Option<&'a str>,
}

#[derive(Serialize)]
pub struct RecoveryCodes<'a> {
    pub codes: &'a [String],
    pub next: &'a str,
}

#[derive(Serialize)]
pub struct ChangePassword<'a> {
    pub has_password: bool,
    pub login: &'a str,
    pub password_hint: String,
    pub error: Option<&'a str>,
}

#[derive(Serialize)]
pub struct ConfirmLink<'a> {
    pub provider: &'a str,
    pub label: &'a str,
    pub token: String,
}

#[derive(Serialize)]
pub struct Choice<'a> {
    pub name: &'a str,
    pub url: String,
}

/// Asks before signing out.
#[derive(Serialize)]
pub struct SignOut<'a> {
    pub who: Option<&'a str>,
}

#[derive(Serialize)]
pub struct SignedOut<'a> {
    pub sign_in: &'a str,
}

#[derive(Serialize)]
pub struct Denied<'a> {
    pub who: Option<&'a str>,
    /// `None` when no route matched.
    pub rule: Option<&'a str>,
    /// The same, but only if the config gives the rule a name.
    pub rule_name: Option<&'a str>,
    pub app: Option<App<'a>>,
    /// The launcher's address, if it has anything to list.
    pub apps: Option<String>,
    /// What a sign-in failed to prove.
    pub lacking: Option<&'a str>,
    pub switch_account: &'a str,
    pub request_id: &'a str,
}

#[derive(Serialize)]
pub struct Message<'a> {
    pub title: &'a str,
    pub sentence: &'a str,
    pub retry: Option<&'a str>,
    /// Where to sign in again, if that may help.
    pub sign_in: Option<&'a str>,
    pub request_id: &'a str,
}

/// A page that loads `url` at once, by a meta refresh.
#[derive(Serialize)]
pub struct Onward<'a> {
    pub url: &'a str,
    pub is_signed_in: bool,
}

#[derive(Serialize)]
pub struct Account<'a> {
    /// The launcher's address, if it has anything to list.
    pub apps: Option<String>,
    /// The console's address, if this user may open it.
    pub console: Option<String>,
    pub name: Option<&'a str>,
    pub who: &'a str,
    pub user: &'a str,
    pub provider: &'a str,
    pub groups: &'a [String],
    pub roles: Vec<&'a str>,
    /// `None` with cookie sessions, which cannot be listed.
    pub sessions: Option<Vec<OwnSessionRow>>,
    /// `None` unless the config has `tokens` or an `mcp` route.
    pub grants: Option<Vec<super::grants::GrantRow>>,
    pub may_make_token: bool,
    /// Present for a local account, and for a directory's user if the config has `accounts`.
    pub security: Option<Credentials<'a>>,
}

#[derive(Serialize)]
pub struct Credentials<'a> {
    /// False for a directory's user, who has only second factors here.
    pub is_local: bool,
    /// `None` without an authenticator app.
    pub recovery_codes_left: Option<usize>,
    pub links: Vec<LinkRow<'a>>,
    pub has_password: bool,
    pub may_remove_password: bool,
    pub may_add_passkey: bool,
    pub passkeys: Vec<PasskeyRow>,
}

#[derive(Serialize)]
pub struct PasskeyRow {
    pub id: String,
    pub name: String,
    pub created: String,
    pub last_used: Option<String>,
}

#[derive(Serialize)]
pub struct LinkRow<'a> {
    pub id: &'a str,
    pub name: &'a str,
    /// The identity that is linked, if one is.
    pub label: Option<String>,
}

#[derive(Serialize)]
pub struct OwnSessionRow {
    pub id: String,
    pub browser: String,
    pub address: Option<String>,
    pub last_seen: String,
    pub current: bool,
}
