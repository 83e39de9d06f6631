//! Doorward's own URLs. `table.rs` lists them and says who may call each, and how. The handlers
//! are thin: they read a form, call `authn` or `session`, and choose a page.

mod account;
mod callback;
mod complete;
mod console;
mod dispatch;
mod enrol;
mod handover;
mod launcher;
mod links;
mod long_urls;
mod mail;
mod oauth;
mod own_origin;
mod owner;
mod passkey_form;
mod passkeys;
mod password;
mod request;
mod return_to;
mod second_factor;
mod send_to_sign_in;
mod setup;
mod sign_in;
mod sign_out;
mod status;
mod step_up;
mod table;
mod tokens;
mod verify;

pub use dispatch::Handler;
pub use oauth::preflight;
pub use request::EndpointRequest;
#[cfg(feature = "internals")]
pub use return_to::ReturnTo;
pub use send_to_sign_in::require_sign_in;
pub use status::{liveness, readiness};
pub use step_up::try_step_up;
pub use table::{find, restore_base_path};
