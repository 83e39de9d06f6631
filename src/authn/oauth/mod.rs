//! The client of an OAuth 2 or OpenID Connect provider. There is one flow; a preset's own file
//! holds only the quirks that data cannot express.

mod authorize;
mod bearer;
mod cached_document;
mod claims;
mod discovery;
mod documents;
mod entra;
mod facebook;
mod failure;
mod github;
mod http;
mod introspection;
mod issuer;
mod jwk;
mod jwt;
mod keys;
mod logout;
mod method;
mod profile;
mod providers;
mod refresh;
mod sign_in;
mod tokens;

use std::sync::{Arc, Once};

use super::attempt::Attempt;
use super::authentication::{Authentication, Method};
use crate::claims::Claims;
use crate::clock::Clock;
use crate::config::{Config, Field, Flavor, OAuthConfig};
use crate::identity::Identity;
use crate::people::KeptClaims;
use crate::request::Params;
use crate::session::ProviderTokens;
pub use authorize::AuthorizeOptions;
pub use bearer::BearerClaims;
use documents::Documents;

use discovery::Metadata;
pub use failure::Failure;
use failure::{down, invalid};
use issuer::check_issuer;
pub use providers::Providers;
pub use sign_in::{CallbackError, OAuthSignIn};

pub struct Provider {
    pub id: String,
    pub config: Arc<OAuthConfig>,
    issuer_hash: String,
    fingerprint: String,
    clock: Clock,
    documents: Arc<Documents>,
    kept_claims: KeptClaims,
    keeps_access_token: bool,
    keeps_id_token: bool,
    needs_auth_time: bool,
    /// Its warning is logged once for each config.
    no_refresh_token: Once,
}

impl Provider {
    fn new(
        id: &str,
        config: Arc<OAuthConfig>,
        documents: Arc<Documents>,
        site: &Config,
        clock: Clock,
    ) -> Self {
        Self {
            id: id.into(),
            issuer_hash: config.issuer_hash(),
            fingerprint: config.fingerprint(),
            documents,
            kept_claims: KeptClaims::under(site, &config),
            keeps_access_token: site.passes_on(&Field::AccessToken),
            keeps_id_token: site.passes_on(&Field::IdToken),
            needs_auth_time: site.rules.depend_on_time(),
            no_refresh_token: Once::new(),
            config,
            clock,
        }
    }

    async fn metadata(&self) -> Result<Arc<Metadata>, Failure> {
        self.documents.metadata().await
    }

    /// Turns the parameters of a callback into a sign-in.
    pub async fn sign_in(
        &self,
        callback: &Params,
        attempt: &Attempt,
    ) -> Result<Authentication, Failure> {
        let metadata = self.metadata().await?;
        if let Some(error) = callback.get("error") {
            let cause = http::describe_error(error, callback.get("error_description"));
            return Err(match error {
                "access_denied" | "login_required" | "consent_required" => Failure::Declined(cause),
                "temporarily_unavailable" | "server_error" => down(cause),
                _ => Failure::Invalid(cause),
            });
        }
        self.check_callback_issuer(callback.get("iss"), &metadata)?;
        let code = callback.get("code").ok_or_else(|| invalid("the callback has no code"))?;

        let tokens = self.redeem_code(&metadata, code, attempt.verifier()).await?;
        let id_claims = match (&self.config.openid, &tokens.id) {
            (None, _) => Claims::new(),
            (Some(_), Some(token)) => {
                let nonce = self.config.nonce.then(|| attempt.nonce());
                self.read_id_token(token, nonce.as_deref()).await?
            }
            (Some(_), None) => {
                return Err(invalid(
                    "the provider sent no ID token; is the `openid` scope allowed?",
                ));
            }
        };
        let sub = text(&id_claims, "sub");
        let kept_tokens = ProviderTokens {
            provider: self.id.clone(),
            issuer: Some(self.issuer_hash.clone()),
            fingerprint: Some(self.fingerprint.clone()),
            sid: text(&id_claims, "sid").or_else(|| self.sid_in(callback)),
            sub,
            kept: Some(self.kept_claims.clone()),
            ..ProviderTokens::default()
        };
        let (signed_in, mfa) = claims::strength(&self.config, &id_claims, self.clock.now());
        let profile = self
            .profile(&metadata, tokens.access.as_ref(), kept_tokens.sub.as_deref(), id_claims)
            .await?;

        let identity = Identity {
            signed_in,
            ..claims::identity(&self.id, &self.config, &self.kept_claims, &profile.claims)?
        };
        if let Some(cause) = claims::why_no_email(&self.config, &profile.claims) {
            tracing::warn!(
                user = identity.user(),
                cause,
                "the address is unverified, so rules and headers ignore it"
            );
        }
        if tokens.refresh.is_none() {
            self.warn_of_no_refresh_token();
        }
        let kept_tokens = self.with_tokens(kept_tokens, tokens, &metadata, profile.sources);
        Ok(Authentication {
            tokens: Some(kept_tokens),
            asked: attempt.asked,
            ..Authentication::new(identity, Method::Provider { mfa })
        })
    }

    /// Entra's ID tokens may lack the `sid` of its logout requests, which the callback has too.
    fn sid_in(&self, callback: &Params) -> Option<String> {
        let is_entra = matches!(self.config.flavor, Flavor::Entra { .. });
        if is_entra { callback.get("session_state").map(|sid| format!("{sid:.100}")) } else { None }
    }

    fn warn_of_no_refresh_token(&self) {
        // GitHub's OAuth apps never send one.
        if self.config.openid.is_some()
            && self.config.scopes.iter().any(|scope| scope == "offline_access")
        {
            self.no_refresh_token.call_once(|| {
                tracing::warn!(
                    provider = self.id,
                    "`offline_access` brought no refresh token, so claims stay as they were at sign-in; allow that scope and the refresh_token grant for this client"
                );
            });
        }
    }

    /// RFC 9207.
    fn check_callback_issuer(
        &self,
        given: Option<&str>,
        metadata: &Metadata,
    ) -> Result<(), Failure> {
        let expected = match (&self.config.openid, &self.config.flavor) {
            (Some(openid), _) => &openid.token_issuers[..],
            (None, Flavor::GitHub { issuer, .. }) => std::slice::from_ref(issuer),
            (None, _) => return Ok(()),
        };
        match given {
            Some(given) => check_issuer("the callback", given, expected),
            None if metadata.promises_iss => {
                Err(invalid("the callback lacks the `iss` that the provider promises"))
            }
            None => Ok(()),
        }
    }
}

fn text(claims: &Claims, name: &str) -> Option<String> {
    claims.get(name)?.as_str().filter(|text| !text.is_empty()).map(From::from)
}
