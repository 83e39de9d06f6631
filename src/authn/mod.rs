//! The ways to prove who you are, a file or folder for each.
//!
//! A way of signing in implements `SignInMethod`, and is listed in `methods.rs`. It checks its
//! credential and yields an [`Authentication`]. It makes no session and no page:
//! `endpoints::complete` does that for all of them. API keys and bearer tokens come
//! with each request, and yield an [`ApiClient`]. A grant's token yields an `ActiveGrant`.

mod api_client;
mod api_key;
mod attempt;
mod authentication;
mod bearer;
mod device_cookie;
mod email_link;
mod grant;
mod handover;
mod header_words;
mod ldap;
mod linked_identity;
mod local;
mod mail_challenge;
mod methods;
pub mod oauth;
mod passkey;
mod password;
mod password_form;
mod pending;
mod principal;
mod totp;

pub use api_key::new_api_key;
pub use attempt::{Attempt, Attempts};
pub use authentication::{Authentication, SignInRefusal};
pub use device_cookie::DeviceCookies;
pub use email_link::EmailLinks;
#[cfg(feature = "internals")]
pub use grant::take_token;
pub use handover::{CodeError, HandoverRequest, Handovers, Offer, Wanted};
pub use linked_identity::LinkedIdentities;
pub use local::LocalAccounts;
pub use mail_challenge::{BY_CODE, BY_LINK, Challenge, ChallengeError, MailChallenges, Purpose};
pub use methods::sign_in_methods;
pub use passkey::{PasskeyAnswer, PasskeyChallenge, Passkeys};
pub use password::Passwords;
pub use password_form::PasswordForm;
pub use pending::PendingSignIns;
pub use principal::{Authenticator, Principal};
pub use totp::AuthenticatorApps;
