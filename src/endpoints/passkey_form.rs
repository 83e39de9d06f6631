//! The fields that every page which asks for a passkey has.

use super::request::EndpointRequest;
use crate::authn::{PasskeyAnswer, PasskeyChallenge};
use crate::pages::PasskeyPrompt;
use crate::people::accounts::plain_text;

pub const REFUSED: &str = "That passkey was not accepted. Please try again.";

pub fn prompt(challenge: PasskeyChallenge) -> PasskeyPrompt {
    PasskeyPrompt { options: challenge.options, challenge: challenge.sealed }
}

pub fn answer_in<'r>(request: &'r EndpointRequest<'_>) -> PasskeyAnswer<'r> {
    PasskeyAnswer { sealed: request.param("challenge"), credential: request.param("credential") }
}

/// What the user typed, or else the browser that made it.
pub fn name_in(request: &EndpointRequest<'_>) -> String {
    let browser =
        || crate::session::Device::new(&request.head.headers, request.info.client).browser();
    plain_text(request.param("name")).unwrap_or_else(browser)
}
