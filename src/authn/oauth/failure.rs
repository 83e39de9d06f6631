//! The ways in which a call to a provider can fail.

use std::fmt;

use crate::session::Outage;

/// Each variant has the cause, for the log. No cause contains a token or a secret.
#[derive(Clone, Debug)]
pub enum Failure {
    /// No answer, a timeout, a 429 or a 5xx.
    Down(Outage),
    /// Doorward's own client credentials are refused, or the provider's metadata or keys cannot be
    /// used. This says nothing about the user.
    Setup(String),
    /// The code or refresh token is used up, expired or revoked.
    Spent(String),
    /// The visitor or the provider said no, or the account is not one that the config admits.
    Declined(String),
    /// The provider refused for another reason, or its answer fails a check.
    Invalid(String),
}

pub fn invalid(cause: impl Into<String>) -> Failure {
    Failure::Invalid(cause.into())
}

pub fn down(cause: impl Into<String>) -> Failure {
    Failure::Down(cause.into().into())
}

impl Failure {
    /// The failure as an outage, which says nothing about a user or a token. Any other is a refusal,
    /// and the error is its cause.
    pub fn into_outage(self) -> Result<Outage, String> {
        match self {
            Self::Down(outage) => Ok(outage),
            Self::Setup(cause) => Ok(cause.into()),
            Self::Spent(cause) | Self::Declined(cause) | Self::Invalid(cause) => Err(cause),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Down(Outage { cause, .. })
        | Self::Setup(cause)
        | Self::Spent(cause)
        | Self::Declined(cause)
        | Self::Invalid(cause)) = self;
        f.write_str(cause)
    }
}

impl std::error::Error for Failure {}
