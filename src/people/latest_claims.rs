//! What a provider last said of a person, for their grants.
//!
//! Most providers can be asked about a user only through that user's browser session. So the claims
//! of their latest sign-in are kept, for as long as a session lasts, and refreshes update them.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::People;
use super::kept_claims::KeptClaims;
use crate::claims::Claims;
use crate::clock::Time;
use crate::identity::Identity;
use crate::secret::digest;
use crate::store::{Record, StoreError};

/// A stored format. It has the fields of the session that it is taken from.
#[derive(Clone, Serialize, Deserialize)]
pub struct LatestClaims {
    pub identity: Identity,
    /// The time of the sign-in.
    pub created: Time,
    /// When the provider last vouched for them. Zero once it has refused to.
    #[serde(rename = "seen")]
    pub vouched_at: Time,
    pub expires: Time,
    /// `None` for an email link.
    #[serde(rename = "grant", default, skip_serializing_if = "Option::is_none")]
    pub source: Option<ClaimsSource>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ClaimsSource {
    pub provider: String,
    /// This and `fingerprint` are as in `ProviderTokens`.
    #[serde(default)]
    pub issuer: Option<String>,
    pub fingerprint: Option<String>,
    pub kept: Option<KeptClaims>,
}

impl Record for LatestClaims {
    const PREFIX: &'static str = "";
    const PURPOSE: &'static str = "latest claims";

    fn expires(&self) -> Time {
        self.expires
    }
}

impl LatestClaims {
    /// Whether both are about one person, and not about namesakes at two issuers.
    fn has_issuer_of(&self, other: &Self) -> bool {
        match (&self.source, &other.source) {
            (Some(own), Some(other)) => {
                let agree =
                    |a: &Option<String>, b: &Option<String>| a.is_none() || b.is_none() || a == b;
                agree(&own.issuer, &other.issuer) && agree(&own.fingerprint, &other.fingerprint)
            }
            (own, other) => own.is_none() && other.is_none(),
        }
    }

    fn is_later_than(&self, other: &Self) -> bool {
        self.has_issuer_of(other) && self.created > other.created
    }

    /// Takes over what a refresh has changed, and nothing that it has merely carried along.
    fn take_changes(&mut self, before: &Self, after: &Self) {
        let (own, was, now) = (&mut self.identity, &before.identity, &after.identity);
        own.groups.retain(|group| !was.groups.contains(group) || now.groups.contains(group));
        for group in &now.groups {
            if !was.groups.contains(group) && !own.groups.contains(group) {
                own.groups.push(group.clone());
            }
        }
        take_if_changed(&mut own.email, &was.email, &now.email);
        take_if_changed(&mut own.name, &was.name, &now.name);
        take_if_changed(&mut own.username, &was.username, &now.username);
        // If the config has changed which claims are kept, one that is missing may still exist.
        let keeps_the_same = before.source == after.source;
        take_changed_claims(&mut own.claims, &was.claims, &now.claims, keeps_the_same);
    }
}

fn take_if_changed<T: Clone + PartialEq>(own: &mut T, before: &T, after: &T) {
    if before != after {
        *own = after.clone();
    }
}

fn take_changed_claims(own: &mut Claims, before: &Claims, after: &Claims, may_remove: bool) {
    own.retain(|name, _| !may_remove || !before.contains_key(name) || after.contains_key(name));
    for (name, value) in after.iter().filter(|(name, value)| before.get(*name) != Some(value)) {
        match (own.get_mut(name), before.get(name), value) {
            (Some(Value::Object(own)), Some(Value::Object(before)), Value::Object(after)) => {
                take_changed_claims(own, before, after, may_remove);
            }
            _ => drop(own.insert(name.clone(), value.clone())),
        }
    }
}

impl People {
    /// The latest claims of the person whom `earlier` is about. `None` if their provider has not
    /// vouched for any within a session's lifetime.
    pub async fn latest_claims(
        &self,
        earlier: &LatestClaims,
    ) -> Result<Option<LatestClaims>, StoreError> {
        let Some(records) = &self.latest_claims else { return Ok(None) };
        let key = key_of(&earlier.identity);
        let Some(stored) = records.read(&key).await? else { return Ok(None) };
        if stored.has_old_secret {
            // This moves the record to the first secret. If it fails, a later read tries again.
            let _ = records.replace(&key, &stored, &stored.value).await;
        }
        let latest = stored.value;
        let is_vouched_for = self.clock.now() < latest.vouched_at + self.config.session.lifetime;
        Ok((is_vouched_for && latest.has_issuer_of(earlier)).then_some(latest))
    }

    pub async fn note_sign_in_claims(&self, claims: LatestClaims) -> Result<(), StoreError> {
        self.change_latest_claims(&claims.identity, |_| Some(claims.clone())).await
    }

    /// For a session that may have begun while the config had no grants.
    pub async fn note_session_claims(&self, claims: LatestClaims) -> Result<(), StoreError> {
        let if_news = |latest: Option<LatestClaims>| {
            let is_known = latest.is_some_and(|latest| {
                latest.has_issuer_of(&claims) && latest.created >= claims.created
            });
            (!is_known).then(|| claims.clone())
        };
        self.change_latest_claims(&claims.identity, if_news).await
    }

    /// A refresh may only carry old claims along. So that of an older session replaces no more of a
    /// later sign-in's claims than it has changed.
    pub async fn note_refreshed_claims(
        &self,
        before: LatestClaims,
        after: LatestClaims,
    ) -> Result<(), StoreError> {
        let change = |latest: Option<LatestClaims>| match latest {
            Some(mut latest) if latest.is_later_than(&after) => {
                latest.take_changes(&before, &after);
                Some(latest)
            }
            Some(_) => Some(after.clone()),
            // There may have been a later sign-in while the config had no grants.
            None => None,
        };
        self.change_latest_claims(&after.identity, change).await
    }

    /// Pauses the person's grants because the provider has refused to refresh this session, unless
    /// they have signed in since. The record stays, so that no older session takes its place.
    pub async fn note_refused_refresh(&self, session: LatestClaims) -> Result<(), StoreError> {
        let refuse = |latest: Option<LatestClaims>| {
            let is_outdated = latest?.is_later_than(&session);
            (!is_outdated).then(|| LatestClaims { vouched_at: Time(0), ..session.clone() })
        };
        self.change_latest_claims(&session.identity, refuse).await
    }

    /// While the config has no grants, a record that exists is still kept up to date, since the
    /// grants come back with their config.
    async fn change_latest_claims(
        &self,
        identity: &Identity,
        change: impl Fn(Option<LatestClaims>) -> Option<LatestClaims>,
    ) -> Result<(), StoreError> {
        let Some(records) = &self.latest_claims else { return Ok(()) };
        let write = |latest: Option<LatestClaims>| {
            if latest.is_none() && !self.config.has_grants() {
                return None;
            }
            let new = change(latest)?;
            let expires = new.vouched_at.max(new.created) + self.config.session.lifetime;
            Some(LatestClaims { expires, ..new })
        };
        records.upsert(&key_of(identity), write).await
    }
}

fn key_of(identity: &Identity) -> String {
    format!("latest:{}", digest(format!("user {}", identity.user())))
}
