//! Gathers what a provider knows about a user, from the ID token and beyond it.

use serde_json::Value;

use super::discovery::Metadata;
use super::keys::Presenter;
use super::{Failure, Provider, entra, facebook, github, invalid, jwt, text};
use crate::claims::{
    Claims, claim, has_value, is_empty_claim, is_under, merge_claims, not_replaced, remove_claim,
};
use crate::config::Flavor;
use crate::people::ACCESS_TOKEN_CLAIMS;
use crate::secret::Secret;
use crate::session::ClaimSources;

/// These claims describe the sign-in, so they are taken from the ID token and never from userinfo.
const ID_TOKEN_ONLY: [&str; 7] = ["iss", "aud", "azp", "sid", "auth_time", "acr", "amr"];

const WITHOUT_USERINFO: &str =
    "; if the ID token has all the claims that you need, set `userinfo: false`";

pub struct Profile {
    pub claims: Claims,
    pub sources: ClaimSources,
    /// The claims that userinfo gives as empty, and that keep the ID token's value.
    pub contradicted: Vec<String>,
}

impl Provider {
    /// `sub` is the ID token's, which every other source must repeat.
    pub(super) async fn profile(
        &self,
        metadata: &Metadata,
        access: Option<&Secret>,
        sub: Option<&str>,
        mut claims: Claims,
    ) -> Result<Profile, Failure> {
        let asked_graph = matches!(self.config.flavor, Flavor::Entra { .. });
        let mut more = self.beyond_id_token(metadata, access, sub, &claims).await?;
        if sub.is_some() {
            more.retain(|name, _| !ID_TOKEN_ONLY.contains(&name.as_str()));
        }
        let is_contradicted = |name: &&String| !has_value(&more, name) && has_value(&claims, name);
        let contradicted = more.keys().filter(is_contradicted).cloned().collect();
        // A `verified` flag counts only for the address that came from the same source.
        let map = &self.config.claims;
        for (address, flag) in [("email", "email_verified"), (&map.email, map.verified_flag())] {
            let address_in = |claims| claim(claims, address).filter(|value| !is_empty_claim(value));
            match (address_in(&claims), address_in(&more)) {
                (known, new @ Some(_)) if known != new => {
                    claims.retain(|key, _| !is_under(flag, key))
                }
                (Some(_), None) => more.retain(|key, _| !is_under(flag, key)),
                _ => {}
            }
        }
        // Merged field by field, a map of groups would keep one that userinfo has withdrawn.
        for name in map.names().filter(|name| has_value(&more, name)) {
            remove_claim(&mut claims, name);
        }
        let mut fetched: Vec<_> = more.keys().cloned().collect();
        let mut from_id_token = not_replaced(&claims, &more);
        merge_claims(&mut claims, more);

        let mut from_access_token = self.access_token_claims(access, sub, &claims).await?;
        fetched.extend(from_access_token.keys().cloned());
        merge_claims(&mut from_access_token, claims);
        let claims = from_access_token;
        // Graph's answer is complete even when it is empty.
        if !asked_graph {
            self.check_groups_complete(&claims)?;
        }
        // Other claims stay in the session as they are, and need no second copy.
        let groups_are_fetched = self.groups_are_among(&fetched);
        from_id_token.retain(|key, _| {
            let is_read = self.kept_claims.keeps(key, &self.config)
                || map.names().any(|name| is_under(name, key));
            is_read && fetched.contains(key)
                || groups_are_fetched && map.groups.iter().any(|name| is_under(name, key))
        });
        Ok(Profile { claims, sources: ClaimSources { fetched, from_id_token }, contradicted })
    }

    async fn beyond_id_token(
        &self,
        metadata: &Metadata,
        access: Option<&Secret>,
        sub: Option<&str>,
        id_claims: &Claims,
    ) -> Result<Claims, Failure> {
        let http = &self.documents.http;
        let access = || {
            let hint = if sub.is_some() { WITHOUT_USERINFO } else { "" };
            access.ok_or_else(|| {
                invalid(format!("the token endpoint's answer has no usable access_token{hint}"))
            })
        };
        let userinfo = if self.config.userinfo { metadata.userinfo.as_ref() } else { None };
        match (&self.config.flavor, userinfo) {
            (Flavor::Entra { graph }, _) if entra::groups_overflow(id_claims) => {
                entra::all_groups(http, graph, access()?).await
            }
            (Flavor::Entra { .. }, _) | (_, None) => Ok(Claims::new()),
            (Flavor::GitHub { api, .. }, Some(user)) => {
                github::profile(http, user, api, access()?, &self.config.scopes).await
            }
            (Flavor::Facebook, Some(me)) => {
                http.get(&facebook::me(me, access()?, &self.config), Some(access()?)).await?.json()
            }
            (_, Some(url)) => self.userinfo(url, access()?, sub).await,
        }
    }

    /// Whether any of the groups come from these top-level claims.
    pub(super) fn groups_are_among(&self, keys: &[String]) -> bool {
        matches!(self.config.flavor, Flavor::Keycloak)
            || self
                .config
                .claims
                .groups
                .iter()
                .any(|name| keys.iter().any(|key| is_under(name, key)))
    }

    async fn userinfo(
        &self,
        url: &url::Url,
        access: &Secret,
        sub: Option<&str>,
    ) -> Result<Claims, Failure> {
        let answer = match self.documents.http.get(url, Some(access)).await {
            Err(Failure::Invalid(cause)) if sub.is_some() => {
                return Err(invalid(cause + WITHOUT_USERINFO));
            }
            other => other?,
        };
        let kind = answer.response.headers().get(http::header::CONTENT_TYPE);
        let claims = if kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/jwt")) {
            self.read_jwt(
                "the userinfo answer",
                String::from_utf8_lossy(answer.response.body()).trim(),
                Presenter::Provider,
            )
            .await?
        } else {
            match answer.json()? {
                // A dotted path then starts with the index.
                Value::Array(items) if sub.is_none() => {
                    (0..).map(|index: u32| index.to_string()).zip(items).collect()
                }
                _ => answer.json()?,
            }
        };
        if sub.is_some() && text(&claims, "sub").as_deref() != sub {
            return Err(invalid("userinfo is about another user than the ID token"));
        }
        Ok(claims)
    }

    /// Keycloak puts roles in the access token alone.
    async fn access_token_claims(
        &self,
        access: Option<&Secret>,
        sub: Option<&str>,
        known: &Claims,
    ) -> Result<Claims, Failure> {
        let Some(access) = access else { return Ok(Claims::new()) };
        let mapped = self.config.claims.groups.iter().chain(self.kept_claims.named());
        let wanted = matches!(self.config.flavor, Flavor::Keycloak)
            || mapped
                .filter(|name| !has_value(known, name))
                .any(|name| ACCESS_TOKEN_CLAIMS.iter().any(|root| name.starts_with(root)));
        if !wanted || jsonwebtoken::decode_header(access.expose()).is_err() {
            return Ok(Claims::new());
        }
        let mut claims =
            self.read_jwt("the access token", access.expose(), Presenter::Provider).await?;
        let us = self.config.client_id.as_str();
        let ours = text(&claims, "azp").as_deref() == Some(us)
            || jwt::audiences(&claims).iter().any(|audience| audience == us);
        if !ours || claims.get("sub").is_some_and(|own| own.as_str() != sub) {
            return Err(invalid(
                "the access token is for another client or user than the ID token",
            ));
        }
        claims.retain(|name, _| ACCESS_TOKEN_CLAIMS.contains(&name.as_str()));
        Ok(claims)
    }

    /// Groups that were left out for their number must not be taken for no groups.
    pub(super) fn check_groups_complete(&self, claims: &Claims) -> Result<(), Failure> {
        if entra::groups_overflow(claims)
            && self.config.claims.groups.iter().any(|name| name == "groups")
        {
            return Err(invalid(
                "the user has too many groups for a token; `type: entra` fetches them at sign-in",
            ));
        }
        Ok(())
    }
}
