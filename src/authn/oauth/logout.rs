//! Ending the provider's side of a session, and hearing that the provider has ended it.

use std::time::Duration;

use tokio::time::timeout;
use url::Url;

use super::issuer::check_issuer;
use super::jwt::{self, LEEWAY};
use super::keys::Presenter;
use super::{Failure, Provider, down, invalid, text};
use crate::config::Flavor;
use crate::secret::digest;
use crate::session::ProviderTokens;

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// How old a logout token may be. Some providers send them without `exp`.
const MAX_TOKEN_AGE: Duration = Duration::from_secs(600);
/// The session has ended either way, so the visitor does not wait long for the provider.
const SIGN_OUT_DEADLINE: Duration = Duration::from_secs(3);

pub struct LogoutToken {
    /// Tells one token from another.
    pub id: String,
    pub sub: Option<String>,
    pub sid: Option<String>,
    pub valid_for: Duration,
}

impl Provider {
    /// Revokes the refresh token, and returns the provider's logout page if there is one to visit.
    pub async fn sign_out(&self, kept_tokens: &ProviderTokens, come_back_to: &str) -> Option<Url> {
        let late = |_| down("it did not answer in time");
        let warn = |cause: &Failure| tracing::warn!(provider = self.id, %cause, "the provider was not told of a sign-out");
        let metadata = timeout(SIGN_OUT_DEADLINE, self.metadata())
            .await
            .map_err(late)
            .flatten()
            .inspect_err(warn)
            .ok()?;

        if let (true, Some(url), Some(refresh)) =
            (self.config.revoke, &metadata.revoke, &kept_tokens.refresh)
        {
            let revoked = timeout(SIGN_OUT_DEADLINE, self.revoke(&metadata, url, &refresh.token))
                .await
                .map_err(late)
                .flatten();
            revoked.unwrap_or_else(|cause| warn(&cause));
        }

        if !self.config.logout {
            return None;
        }
        if matches!(self.config.flavor, Flavor::Cognito) {
            let mut url =
                metadata.logout.clone().or_else(|| metadata.authorize.join("/logout").ok())?;
            url.query_pairs_mut()
                .append_pair("client_id", &self.config.client_id)
                .append_pair("logout_uri", come_back_to);
            return Some(url);
        }
        let mut url = metadata.logout.clone()?;
        url.query_pairs_mut()
            .append_pair("client_id", &self.config.client_id)
            .append_pair("post_logout_redirect_uri", come_back_to)
            .extend_pairs(
                kept_tokens.id_token.iter().map(|token| ("id_token_hint", token.expose())),
            );
        Some(url)
    }

    /// Front-Channel Logout 1.0 §2. Entra leaves `iss` out.
    pub fn check_logout_issuer(&self, given: Option<&str>) -> Result<(), Failure> {
        let issuers = &self.openid()?.token_issuers;
        given.map_or(Ok(()), |given| check_issuer("the logout request", given, issuers))
    }

    /// Back-Channel Logout 1.0 §2.6.
    pub async fn read_logout_token(&self, token: &str) -> Result<LogoutToken, Failure> {
        const WHAT: &str = "the logout token";
        let claims = self.read_jwt(WHAT, token, Presenter::Anyone).await?;
        self.check_addressed_to_us(WHAT, &claims)?;
        // These two keep an ID token from passing for a logout token.
        let has_event = claims
            .get("events")
            .and_then(|events| events.get(LOGOUT_EVENT))
            .is_some_and(|event| event.is_object());
        if !has_event || claims.contains_key("nonce") {
            return Err(invalid(format!("{WHAT} lacks the logout event, or has a nonce")));
        }
        let valid_for = (jwt::time(&claims, "iat").unwrap_or_default() + MAX_TOKEN_AGE + LEEWAY)
            .since(self.clock.now());
        if valid_for.is_zero() {
            return Err(invalid(format!("{WHAT} has no `iat`, or is more than ten minutes old")));
        }
        // The signature stays out of the id: an ECDSA signature has a second valid form.
        let signed = token.rsplit_once('.').map_or(token, |(signed, _)| signed);
        Ok(LogoutToken {
            id: digest(signed),
            sub: text(&claims, "sub"),
            sid: text(&claims, "sid"),
            valid_for,
        })
    }
}
