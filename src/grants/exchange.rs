//! An OAuth client's tokens: for a code, for a refresh token, and given back.
//!
//! Each refresh token works once (OAuth 2.1 §4.3.1). If an old one or a used code comes again,
//! someone else has a copy, and the grant is revoked.

use std::time::Duration;

use super::Grants;
use super::record::{Grant, Secrets, TokenHashes};
use super::token::{Token, TokenKind};
use super::validate::{GrantError, UNKNOWN};
use crate::clock::Time;
use crate::config::Resource;
use crate::secret::{Secret, base64url, digest, hmac_sha256, random_text, same};
use crate::store::StoreError;

const ACCESS_LIFETIME: Duration = Duration::from_secs(3600);
/// For this long, a refresh that is repeated gets the same answer. A client may refresh twice at
/// once, or lose the answer.
const REPEAT_WITHIN: Duration = Duration::from_secs(30);

pub struct IssuedTokens {
    pub access: Secret,
    pub refresh: Secret,
    pub expires: Time,
}

/// What a client says along with its code or refresh token.
#[derive(Default)]
pub struct Redemption<'a> {
    pub client_id: &'a str,
    pub resource: Option<Resource>,
    pub redirect_uri: Option<&'a str>,
    pub verifier: Option<&'a str>,
}

pub enum ExchangeError {
    Grant(GrantError),
    /// The grant is for another resource.
    OtherResource,
    /// This grant has just been revoked for it.
    Reused(Box<Grant>),
}

fn invalid(cause: &'static str) -> ExchangeError {
    ExchangeError::Grant(GrantError::Invalid(cause))
}

impl Grants {
    pub async fn redeem_code(
        &self,
        code: &str,
        client: &Redemption<'_>,
    ) -> Result<IssuedTokens, ExchangeError> {
        let code = Token::parse(code)
            .filter(|token| token.kind == TokenKind::Code)
            .ok_or(invalid(UNKNOWN))?;
        loop {
            let stored = self.read_for_use(code.grant_id).await?.ok_or(invalid(UNKNOWN))?;
            let binding = match &stored.value.secrets {
                Secrets::Code { hash, binding } if same(hash, &code.hash) => binding,
                // The code alone is in the browser's history, and must not be enough to end the grant.
                Secrets::Tokens(hashes)
                    if same(&hashes.code, &code.hash)
                        && hashes.challenge.is_some()
                        && client.verifier.map(digest) == hashes.challenge =>
                {
                    return Err(self.revoke_for_reuse(stored.value).await?);
                }
                _ => return Err(invalid(UNKNOWN)),
            };
            if binding.client_id != client.client_id {
                return Err(invalid("it was issued to another client"));
            }
            // OAuth 2.1 lets a client leave the URI out, since the verifier ties the code to it.
            if client.redirect_uri.is_some_and(|uri| binding.redirect_uri.as_deref() != Some(uri)) {
                return Err(invalid("it was issued for another redirect_uri"));
            }
            // RFC 7636 §4.6, and §4.1 for the length.
            let is_long_enough =
                client.verifier.is_none_or(|verifier| (43..=128).contains(&verifier.len()));
            if !is_long_enough || client.verifier.map(digest) != binding.challenge {
                return Err(invalid("the code_verifier is missing or wrong"));
            }
            self.check_redeemable(&stored.value, client).await?;

            let (family, salt) = (random_text::<18>(), random_text::<32>());
            let tokens = derive(&code, &family, &salt, self.access_expiry(&stored.value));
            let hashes = TokenHashes {
                client_id: binding.client_id.clone(),
                code: code.hash.clone(),
                challenge: binding.challenge.clone(),
                family: digest(family),
                refresh: Token::hash_of(&tokens.refresh),
                spent: None,
                access: vec![(Token::hash_of(&tokens.access), tokens.expires)],
                salt,
            };
            let grant = Grant { secrets: Secrets::Tokens(hashes), ..stored.value.clone() };
            self.records.index(&grant.id, &grant).await?;
            if self.records.replace(&grant.id, &stored, &grant).await? {
                return Ok(tokens);
            }
        }
    }

    pub async fn refresh(
        &self,
        token: &str,
        client: &Redemption<'_>,
    ) -> Result<IssuedTokens, ExchangeError> {
        let token = Token::parse(token).ok_or(invalid(UNKNOWN))?;
        loop {
            let stored = self.read_for_use(token.grant_id).await?.ok_or(invalid(UNKNOWN))?;
            let (hashes, family) = family_of(&stored.value, &token).ok_or(invalid(UNKNOWN))?;
            if hashes.client_id != client.client_id {
                return Err(invalid("it was issued to another client"));
            }
            let now = self.clock.now();
            let is_repeat = hashes.spent.as_ref().is_some_and(|(hash, at)| {
                same(hash, &token.hash) && now.0.abs_diff(at.0) < REPEAT_WITHIN.as_millis() as u64
            });
            if !is_repeat && !same(&hashes.refresh, &token.hash) {
                return Err(self.revoke_for_reuse(stored.value).await?);
            }
            self.check_redeemable(&stored.value, client).await?;
            let current = hashes.access.first().cloned().unwrap_or_default();
            if is_repeat {
                return Ok(derive(&token, family, &hashes.salt, current.1));
            }

            let salt = random_text::<32>();
            let tokens = derive(&token, family, &salt, self.access_expiry(&stored.value));
            let hashes = TokenHashes {
                refresh: Token::hash_of(&tokens.refresh),
                spent: Some((token.hash.clone(), now)),
                // Requests may still be on their way with the one that was current.
                access: vec![(Token::hash_of(&tokens.access), tokens.expires), current],
                salt,
                ..hashes.clone()
            };
            let grant = Grant { secrets: Secrets::Tokens(hashes), ..stored.value.clone() };
            if self.records.replace(&grant.id, &stored, &grant).await? {
                return Ok(tokens);
            }
        }
    }

    /// Revokes the grant that a token of any kind belongs to, and returns it. Whoever holds a token
    /// could use it, so they may also end it.
    pub async fn give_back(&self, token: &str) -> Result<Option<Grant>, StoreError> {
        let Some(token) = Token::parse(token) else { return Ok(None) };
        match self.records.read(token.grant_id).await?.map(|stored| stored.value) {
            // An access token that has expired counts too.
            Some(grant)
                if grant.opens_with(&token, Time(0)) || family_of(&grant, &token).is_some() =>
            {
                self.revoke(&grant.id).await
            }
            _ => Ok(None),
        }
    }

    async fn check_redeemable(
        &self,
        grant: &Grant,
        client: &Redemption<'_>,
    ) -> Result<(), ExchangeError> {
        if client.resource.is_some() && client.resource != grant.restrictions.resource {
            return Err(ExchangeError::OtherResource);
        }
        self.owner_now(grant).await.map(drop).map_err(ExchangeError::Grant)
    }

    async fn revoke_for_reuse(&self, grant: Grant) -> Result<ExchangeError, StoreError> {
        self.revoke(&grant.id).await?;
        Ok(ExchangeError::Reused(grant.into()))
    }

    fn access_expiry(&self, grant: &Grant) -> Time {
        (self.clock.now() + ACCESS_LIFETIME)
            .min(grant.expires)
            .min(grant.created + self.config.grant_lifetime())
    }
}

/// The grant's hashes and the token's shared part, if it is or once was a refresh token of the grant.
fn family_of<'g, 't>(grant: &'g Grant, token: &Token<'t>) -> Option<(&'g TokenHashes, &'t str)> {
    let Secrets::Tokens(hashes) = &grant.secrets else { return None };
    let (family, _) = token.secret.split_once('.')?;
    (token.kind == TokenKind::Refresh && same(&hashes.family, &digest(family)))
        .then_some((hashes, family))
}

/// The tokens that follow `spent`. It takes both that token, which only the client has, and the
/// salt, which only the store has, to make them.
fn derive(spent: &Token<'_>, family: &str, salt: &str, expires: Time) -> IssuedTokens {
    let secret = |purpose| {
        base64url(hmac_sha256(spent.secret.as_bytes(), format!("{purpose} {salt}").as_bytes()))
    };
    IssuedTokens {
        access: Token::write(TokenKind::Access, spent.grant_id, &secret("access")),
        refresh: Token::write(
            TokenKind::Refresh,
            spent.grant_id,
            &format!("{family}.{}", secret("refresh")),
        ),
        expires,
    }
}

impl From<StoreError> for ExchangeError {
    fn from(error: StoreError) -> Self {
        Self::Grant(error.into())
    }
}
