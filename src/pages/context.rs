//! What a visitor's cookies say about the next page: its theme, and a one-time message.

use serde::Serialize;

pub const THEME_COOKIE: &str = ".theme";
pub const NOTICE_COOKIE: &str = ".notice";

#[derive(Clone, Copy, Default)]
pub struct PageContext {
    /// Without one, the page follows the system's setting.
    pub theme: Option<Theme>,
    pub notice: Option<Notice>,
}

impl PageContext {
    /// `cookie` gives the value of Doorward's cookie with a suffix.
    pub fn from_cookies<'h>(cookie: impl Fn(&str) -> Option<&'h str>) -> Self {
        Self {
            theme: cookie(THEME_COOKIE).and_then(Theme::from_code),
            notice: cookie(NOTICE_COOKIE).and_then(Notice::from_code),
        }
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Theme {
    Light,
    Dark,
}

impl Theme {
    pub fn from_code(code: &str) -> Option<Self> {
        match code {
            "light" => Some(Self::Light),
            "dark" => Some(Self::Dark),
            _ => None,
        }
    }
}

/// A message that a page shows once. Its cookie has only the code, so nobody can plant text in the page.
#[derive(Clone, Copy, Serialize)]
pub struct Notice {
    pub code: &'static str,
    pub text: &'static str,
    good: bool,
}

macro_rules! notices {
    ($($name:ident: $good:literal, $text:literal;)*) => {
        impl Notice {
            $(pub const $name: Self = Self { code: stringify!($name), text: $text, good: $good };)*

            pub fn from_code(code: &str) -> Option<Self> {
                [$(Self::$name),*].into_iter().find(|notice| notice.code == code)
            }
        }
    };
}

notices! {
    EXPIRED: false, "Your sign-in expired. Please try again.";
    USED: false, "That sign-in was already used. Please try again.";
    CODE_EXPIRED: false, "That link or code has expired. Please ask for a new one.";
    CODE_USED: false, "That link or code was already used. Please ask for a new one.";
    CODE_LOCKED: false, "A wrong code was entered too often. Please ask for a new one.";
    SIGN_IN_AGAIN: false, "Please sign in again to continue.";
    LINK_TAKEN: false, "Nothing was linked: that identity, or another at that provider, is linked already.";
    LINKED: true, "Linked. You can now sign in either way.";
    UNLINKED: true, "Unlinked. Your other sessions have ended.";
    PASSWORD_CHANGED: true, "Your password is changed, and your other sessions have ended.";
    TOTP_REMOVED: true, "Two-step verification is off.";
    APP_REMOVED: true, "Your authenticator app is removed. Your passkey is still your second step.";
    PASSWORD_REMOVED: true, "Your password is removed, and your other sessions have ended.";
    PASSKEY_ADDED: true, "Your passkey is added, and your other sessions have ended.";
    PASSKEY_REMOVED: true, "That passkey is removed, and your other sessions have ended.";
    LAST_WAY_IN: false, "That is your last way to sign in. Add a password or a passkey first.";
    SAVED: true, "Done.";
    GRANT_REVOKED: true, "Revoked. It can no longer act in your name.";
    SESSIONS_ENDED: true, "Done. Anyone who was using an ended session is signed out.";
}
