//! Who a grant acts for.
//!
//! A grant keeps a snapshot of the session that made it, and `people` says whether that still
//! stands. If the owner's provider can be asked about them, the snapshot is also their identity.
//! Otherwise that is the latest claims of the person, with the strength of the snapshot's sign-in.

use super::Grants;
use crate::claims::UnknownClaims;
use crate::clock::Time;
use crate::identity::Identity;
use crate::people::{AccessError, Generation, LatestClaims, Strength};
use crate::session::{ActiveSession, ProviderTokens, Session, SignInMethod};

/// The owner, as the rules and the app see them.
#[derive(PartialEq)]
pub struct Owner {
    /// It never has the time of a sign-in.
    pub identity: Identity,
    pub unknown_claims: UnknownClaims,
}

pub enum OwnerState {
    /// With the time at which that has to be checked again.
    Present(Box<Owner>, Time),
    /// The owner has to sign in before their grants work again.
    Paused,
}

impl Grants {
    /// The snapshot for a new grant.
    pub(super) async fn snapshot(
        &self,
        active: &ActiveSession,
        generation: Generation,
    ) -> Result<Session, AccessError> {
        let session =
            Session { device: None, generation: Some(generation), ..active.record().clone() };
        let method = self.method_of(&session)?;
        if method.can_be_asked_about(&session) {
            return Ok(session);
        }
        // The person's sign-ins may be from before the config had grants.
        let others = self.sessions.list(Some(active.user())).await?.unwrap_or_default();
        let others = others.iter().map(|(_, other)| other).filter(|other| method.recognizes(other));
        let newest = others.max_by_key(|other| other.created).unwrap_or(&session);
        self.people.note_session_claims(newest.claims(newest.created)).await?;

        // A provider's tokens belong to the browser's session, which alone may spend or pass them on.
        let provider_tokens = session.provider_tokens.map(
            |ProviderTokens { provider, fingerprint, kept, .. }| ProviderTokens {
                provider,
                // The session may be from a release that did not record it.
                issuer: Some(method.issuer().into()),
                fingerprint,
                kept,
                ..ProviderTokens::default()
            },
        );
        let claims = Strength::of(&session.identity).claims;
        let identity = Identity { groups: Vec::new(), claims, ..session.identity };
        Ok(Session { identity, provider_tokens, ..session })
    }

    pub(super) async fn owner_of(&self, snapshot: &Session) -> Result<OwnerState, AccessError> {
        let method = self.method_of(snapshot)?;
        let mut binding = method.bind(snapshot);
        let owner = if method.can_be_asked_about(snapshot) {
            Some(Owner {
                identity: snapshot.identity.clone(),
                unknown_claims: UnknownClaims::default(),
            })
        } else {
            let latest = self.latest_claims_of(snapshot).await?;
            binding
                .addresses
                .extend(latest.as_ref().and_then(|latest| latest.identity.email.clone()));
            latest.and_then(|latest| self.owner_with(method, snapshot, latest))
        };
        let standing = self.people.standing(&binding).await?;
        let Some(mut owner) = owner else { return Ok(OwnerState::Paused) };
        owner.identity = standing.groups.apply_to(&owner.identity).unwrap_or(owner.identity);
        owner.identity.signed_in = None;
        Ok(OwnerState::Present(owner.into(), standing.good_until))
    }

    pub(super) async fn latest_claims_of(
        &self,
        snapshot: &Session,
    ) -> Result<Option<LatestClaims>, crate::store::StoreError> {
        self.people.latest_claims(&snapshot.claims(snapshot.created)).await
    }

    /// `None` if the latest claims lack one that the config reads.
    fn owner_with(
        &self,
        method: &dyn SignInMethod,
        snapshot: &Session,
        latest: LatestClaims,
    ) -> Option<Owner> {
        let kept = latest.source.as_ref().and_then(|source| source.kept.as_ref());
        let gaps = method.claim_gaps(&self.config, kept, &latest.identity.claims);
        if gaps.is_remapped || !gaps.unknown.names.is_empty() {
            return None;
        }
        let own = &snapshot.identity;
        // The snapshots of an earlier release have neither a generation nor claims.
        let has_kept_none =
            snapshot.generation.is_none() && own.claims.is_empty() && kept.is_some();
        let mut names = match has_kept_none {
            true => self.config.claims_in_use.iter().cloned().collect(),
            false => {
                method.claim_gaps(&self.config, snapshot.kept_claims(), &own.claims).unknown.names
            }
        };
        names.retain(|name| Strength::is_read_by(name));
        Some(Owner {
            identity: Strength::of(own).apply_to(latest.identity),
            unknown_claims: UnknownClaims { names, is_certain: false },
        })
    }

    pub(super) fn method_of(&self, snapshot: &Session) -> Result<&dyn SignInMethod, AccessError> {
        let method = self.sessions.methods.of(snapshot);
        method.ok_or(AccessError::Ended("the config no longer has its owner's provider or address"))
    }
}
