//! Renews a session's tokens, and its claims with them.

use std::time::Duration;

use super::claims;
use super::discovery::Metadata;
use super::tokens::Tokens;
use super::{Failure, Provider, text};
use crate::claims::{Claims, is_under, merge_claims};
use crate::config::Flavor;
use crate::identity::Identity;
use crate::session::{ClaimSources, ProviderTokens, Refresh, RefreshOutcome, Session};

impl Provider {
    pub(super) async fn renew(&self, session: Session) -> RefreshOutcome {
        let (Some(kept_tokens), Some(old)) =
            (session.provider_tokens.clone(), session.refresh().cloned())
        else {
            return RefreshOutcome::Renewed(session);
        };
        let redeemed = async {
            let metadata = self.metadata().await?;
            let tokens = self.redeem_refresh_token(&metadata, &old.token).await?;
            Ok::<_, Failure>((tokens, metadata))
        };
        let (tokens, metadata) = match redeemed.await {
            Ok(redeemed) => redeemed,
            Err(failure) => {
                return failure
                    .into_outage()
                    .map_or_else(RefreshOutcome::Ended, RefreshOutcome::Failed);
            }
        };
        let kept = if self.config.openid.is_some() && tokens.id.is_none() {
            self.kept_claims.after_partial_refresh(
                kept_tokens.kept.as_ref(),
                &session.identity.claims,
                &self.config,
            )
        } else {
            Some(self.kept_claims.clone())
        };
        if kept.is_none() {
            return RefreshOutcome::Ended(
                "the provider's settings for identities have changed, and the provider sent no new ID token"
                    .into(),
            );
        }

        match self.current_identity(&metadata, &tokens, &session.identity, &kept_tokens, &old).await
        {
            Ok((identity, sources)) => RefreshOutcome::Renewed(Session {
                identity,
                provider_tokens: Some(self.with_tokens(
                    ProviderTokens { kept, ..kept_tokens },
                    tokens,
                    &metadata,
                    sources,
                )),
                ..session
            }),
            Err(failure) => {
                let outage = match failure.into_outage() {
                    Ok(outage) => outage,
                    Err(cause) => return RefreshOutcome::Ended(cause),
                };
                // The old refresh token may be spent, so the new one is kept. The claims are still
                // the old ones, so `due` and `valid_until` stay.
                let refresh = Refresh {
                    token: tokens.refresh.unwrap_or(old.token),
                    count: old.count + 1,
                    ..old
                };
                let kept_tokens = ProviderTokens { refresh: Some(refresh), ..kept_tokens };
                RefreshOutcome::TokensOnly(
                    Session { provider_tokens: Some(kept_tokens), ..session },
                    outage,
                )
            }
        }
    }

    async fn current_identity(
        &self,
        metadata: &Metadata,
        tokens: &Tokens,
        before: &Identity,
        kept_tokens: &ProviderTokens,
        refresh: &Refresh,
    ) -> Result<(Identity, ClaimSources), Failure> {
        let another_user = || Failure::Declined("the refreshed tokens are for another user".into());
        let base = match (&self.config.openid, &tokens.id) {
            (Some(_), Some(token)) => self.read_id_token(token, None).await?,
            (Some(_), None) => self.id_token_claims(before, kept_tokens, &refresh.sources),
            (None, _) => Claims::new(),
        };
        if text(&base, "sub") != kept_tokens.sub {
            return Err(another_user());
        }
        let profile = self
            .profile(metadata, tokens.access.as_ref(), kept_tokens.sub.as_deref(), base)
            .await?;
        // The old ID token may be out of date, or userinfo wrong. Either could let someone in.
        let is_in_doubt = |key: &&String| {
            let mut read = self.config.claims.groups.iter().chain(self.kept_claims.named());
            !refresh.sources.fetched.contains(key) && read.any(|name| is_under(name, key))
        };
        if tokens.id.is_none()
            && let Some(key) = profile.contradicted.iter().find(is_in_doubt)
        {
            return Err(Failure::Declined(format!(
                "userinfo now gives `{key}` as empty, and there is no new ID token to confirm it"
            )));
        }
        let identity =
            claims::identity(&self.id, &self.config, &self.kept_claims, &profile.claims)?;
        if identity.subject != before.subject {
            return Err(another_user());
        }
        // A refresh is not a new sign-in, so its time and second factor stay as they were.
        Ok((Identity { signed_in: before.signed_in, mfa: before.mfa, ..identity }, profile.sources))
    }

    /// Rebuilds the claims that came only from the last ID token, for a refresh that brings no new one.
    fn id_token_claims(
        &self,
        identity: &Identity,
        kept_tokens: &ProviderTokens,
        ClaimSources { fetched, from_id_token }: &ClaimSources,
    ) -> Claims {
        let map = &self.config.claims;
        let mut claims = identity.claims.clone();
        let mut restore = |name: &str, value: Option<serde_json::Value>| {
            claims.extend(value.map(|value| (name.into(), value)))
        };
        restore(map.subject.as_deref().unwrap_or("sub"), Some(identity.subject.clone().into()));
        restore(&map.email, identity.email.as_ref().map(|email| email.to_string().into()));
        restore(map.verified_flag(), identity.email.as_ref().map(|_| true.into()));
        restore(&map.name, identity.name.clone().map(From::from));
        restore(&map.username, identity.username.clone().map(From::from));
        let is_fetched = |name: &str| fetched.iter().any(|key| is_under(name, key));
        // If any of the groups are read again, the ID token's share of them is in `from_id_token`.
        if !self.groups_are_among(fetched) {
            restore(&map.groups[0], Some(identity.groups.clone().into()));
        }
        // The address stays beside its flag, so that the flag is dropped only if the address changes.
        claims.retain(|name, _| {
            !is_fetched(name) || *name == map.email && !is_fetched(map.verified_flag())
        });
        merge_claims(&mut claims, from_id_token.clone());
        claims.extend(kept_tokens.sub.clone().map(|sub| ("sub".into(), sub.into())));
        claims
    }

    /// Keeps only the tokens that the config has a use for, and plans the next refresh.
    pub(super) fn with_tokens(
        &self,
        kept_tokens: ProviderTokens,
        tokens: Tokens,
        metadata: &Metadata,
        sources: ClaimSources,
    ) -> ProviderTokens {
        let hint_for_logout = self.config.logout
            && metadata.logout.is_some()
            && !matches!(self.config.flavor, Flavor::Cognito);
        let count = kept_tokens.refresh.as_ref().map_or(0, |old| old.count + 1);
        let span = tokens.lifetime.unwrap_or(Duration::MAX).min(self.config.refresh_interval);
        let now = self.clock.now();
        let token = tokens.refresh.or(kept_tokens.refresh.map(|old| old.token));
        ProviderTokens {
            access_token: if self.keeps_access_token { tokens.access } else { None },
            id_token: if self.keeps_id_token || hint_for_logout {
                tokens.id.or(kept_tokens.id_token)
            } else {
                None
            },
            refresh: token.map(|token| Refresh {
                token,
                due: now + span * 3 / 4,
                valid_until: now + span,
                count,
                sources,
            }),
            ..kept_tokens
        }
    }
}
