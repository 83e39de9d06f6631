//! A provider's JWT, presented by a program (RFC 9068).

use super::jwt::{self, LEEWAY};
use super::keys::Presenter;
use super::{Failure, Provider, claims, entra, invalid, text};
use crate::claims::Claims;
use crate::clock::Time;
use crate::config::Flavor;
use crate::identity::Identity;

/// What a provider's token says of its holder.
pub struct BearerClaims {
    pub identity: Identity,
    pub issued: Option<Time>,
}

impl Provider {
    pub fn takes_bearer_of(&self, issuer: &str) -> bool {
        !self.config.bearer_audiences.is_empty()
            && self
                .config
                .openid
                .iter()
                .flat_map(|openid| &openid.bearer_issuers)
                .any(|own| own == issuer)
    }

    /// The identity, and when it ends.
    pub async fn read_bearer(&self, token: &str) -> Result<(BearerClaims, Time), Failure> {
        const WHAT: &str = "the bearer token";
        let issuers = &self.openid()?.bearer_issuers;
        let mut claims = self.read_jwt_of(issuers, WHAT, token, Presenter::Anyone).await?;
        if matches!(self.config.flavor, Flavor::Entra { .. }) {
            entra::upgrade_v1_claims(&mut claims);
        }
        let expires =
            jwt::time(&claims, "exp").ok_or_else(|| invalid(format!("{WHAT} has no `exp`")))?;

        // Cognito's access tokens name the client in place of an audience.
        let by_client = matches!(self.config.flavor, Flavor::Cognito)
            && text(&claims, "token_use").as_deref() == Some("access");
        Ok((self.bearer_identity(WHAT, &claims, by_client)?, expires + LEEWAY))
    }

    /// For the claims of a token that the provider is known to have issued. With `by_client`, its
    /// `client_id` counts as an audience.
    pub(super) fn bearer_identity(
        &self,
        what: &str,
        claims: &Claims,
        by_client: bool,
    ) -> Result<BearerClaims, Failure> {
        let client = if by_client { claims.get("client_id") } else { None };
        let mut audiences = jwt::audiences(claims).iter().chain(client);
        if !audiences
            .any(|audience| self.config.bearer_audiences.iter().any(|wanted| audience == wanted))
        {
            return Err(invalid(format!("{what} is for none of `bearer.audiences`")));
        }
        let kind = text(claims, "typ").unwrap_or_default();
        if claims.contains_key("events")
            || ["ID", "Refresh", "Offline", "Logout"].contains(&kind.as_str())
            || matches!(text(claims, "token_use").as_deref(), Some("id" | "refresh_token"))
        {
            return Err(invalid(format!("{what} is a token for another purpose")));
        }
        // RFC 9449 §7.2: without its proof, such a token may be a stolen one.
        if claims.contains_key("cnf") {
            return Err(invalid(format!(
                "{what} is bound to a key (DPoP or mTLS), which Doorward cannot check"
            )));
        }
        self.check_organisation(claims)?;
        self.check_groups_complete(claims)?;
        let (_, mfa) = claims::strength(&self.config, claims, self.clock.now());
        let identity = claims::identity(&self.id, &self.config, &self.kept_claims, claims)?;
        let identity = Identity { signed_in: jwt::time(claims, "auth_time"), mfa, ..identity };
        Ok(BearerClaims { identity, issued: jwt::time(claims, "iat") })
    }
}
