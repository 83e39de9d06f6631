//! An OAuth provider as a way to sign in.

use std::time::Duration;

use async_trait::async_trait;

use super::Provider;
use crate::claims::Claims;
use crate::config::Config;
use crate::people::{ClaimGaps, KeptClaims};
use crate::session::{Entrance, ProviderTokens, RefreshOutcome, Session, SignInMethod};

impl Provider {
    /// The tokens of a session from before sessions recorded their issuer pass for any.
    pub fn has_issued(&self, tokens: &ProviderTokens) -> bool {
        tokens.provider == self.id
            && tokens.fingerprint.as_ref().is_none_or(|then| *then == self.fingerprint)
            && tokens.issuer.as_ref().is_none_or(|then| *then == self.issuer_hash)
    }
}

#[async_trait]
impl SignInMethod for Provider {
    fn id(&self) -> &str {
        &self.id
    }

    fn issuer(&self) -> &str {
        &self.issuer_hash
    }

    fn entrance(&self) -> Entrance {
        Entrance::Redirect
    }

    fn recognizes(&self, session: &Session) -> bool {
        session.account.is_none()
            && session.provider_tokens.as_ref().is_some_and(|tokens| self.has_issued(tokens))
    }

    fn can_be_asked_about(&self, _: &Session) -> bool {
        false
    }

    fn outage_grace(&self) -> Duration {
        self.config.outage_grace
    }

    async fn refresh(&self, session: Session) -> RefreshOutcome {
        self.renew(session).await
    }

    fn claim_gaps(&self, config: &Config, kept: Option<&KeptClaims>, claims: &Claims) -> ClaimGaps {
        ClaimGaps::between(config, &self.config, kept, claims)
    }

    /// Plain OAuth 2 has no metadata or keys.
    async fn probe(&self) -> Option<Result<(), String>> {
        self.config.openid.as_ref()?;
        Some(self.read_documents().await.map_err(|failure| failure.to_string()))
    }
}
