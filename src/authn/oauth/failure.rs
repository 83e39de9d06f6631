//! The ways in which a call to a provider can fail.

use std::fmt;

/// Each variant has the cause, for the log. No cause contains a token or a secret.
#[derive(Clone, Debug)]
pub enum Failure {
    /// The provider cannot be reached, or is in trouble itself.
    Down(String),
    /// The code or refresh token is used up, expired or revoked.
    Spent(String),
    /// The visitor or the provider said no, or the account is not one that the config admits.
    Declined(String),
    /// The provider and the config disagree, or its answer fails a check.
    Invalid(String),
}

pub fn invalid(cause: impl Into<String>) -> Failure {
    Failure::Invalid(cause.into())
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Down(cause) | Self::Spent(cause) | Self::Declined(cause) | Self::Invalid(cause)) =
            self;
        f.write_str(cause)
    }
}

impl std::error::Error for Failure {}
