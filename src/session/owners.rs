//! What is known about a user who is not there, for the grants that act in their name.
//!
//! A grant keeps a snapshot of the session that made it. For a local account or a directory's user,
//! that is checked as the session would be. No one can be asked about any other user, so the claims
//! of their latest sign-in or refresh are kept, for as long as a session lasts.

use super::opened::{Backing, InStore, OpenedSession};
use super::record::{ProviderTokens, Session, SessionScope};
use super::{AccessError, ActiveSession, RefreshOutcome, Sealer, Sessions, account};
use crate::clock::Time;
use crate::identity::Identity;
use crate::secret::Secret;
use crate::store::{Store, StoreError};

pub enum Standing {
    /// With the user's identity as it is now.
    Good(Box<Identity>),
    /// The user has to sign in before their grants work again.
    Paused,
}

fn name_of(user: &str) -> String {
    format!("latest:{}", SessionScope::User(user).name())
}

impl Sessions {
    /// The snapshot for a new grant.
    pub async fn snapshot(&self, active: &ActiveSession) -> Result<Session, StoreError> {
        let session = active.record();
        if self.can_be_asked_about(session) {
            return Ok(Session { device: None, ..session.clone() });
        }
        // The session may be from before the config had grants.
        if self.latest_claims(active.user()).await?.is_none() {
            self.write_latest_claims(&Session { seen: session.created, ..without_tokens(session) })
                .await?;
        }
        let Identity { provider, subject, email, username, name, mfa, .. } =
            session.identity.clone();
        let identity =
            Identity { provider, subject, email, username, name, mfa, ..Identity::default() };
        Ok(Session { identity, ..without_tokens(session) })
    }

    /// Whether the user of a snapshot still counts. The identity never has the time of a sign-in,
    /// and has a second factor only if the snapshot's session had one.
    pub async fn standing(&self, snapshot: &Session) -> Result<Standing, AccessError> {
        let opened = self.open_snapshot(snapshot.clone());
        if !opened.is_configured {
            return Err(AccessError::Ended(
                "the config no longer has its owner's provider or address",
            ));
        }
        let from_account = match account::applies_to(&opened) {
            true => account::check(self.accounts.as_deref(), &opened).await?,
            false => None,
        };
        let identity = if self.can_be_asked_about(snapshot) {
            from_account
                .map_or_else(|| snapshot.identity.clone(), |current| current.identity.clone())
        } else {
            let Some(latest) = self.latest_claims(&opened.user).await? else {
                return Ok(Standing::Paused);
            };
            let latest = self.open_snapshot(latest);
            let has_gaps =
                latest.claim_gaps.is_remapped || !latest.claim_gaps.unknown.names.is_empty();
            if !latest.is_configured || has_gaps {
                return Ok(Standing::Paused);
            }
            latest.record.identity.clone()
        };
        Ok(Standing::Good(
            Identity { signed_in: None, mfa: snapshot.identity.mfa, ..identity }.into(),
        ))
    }

    /// Looks a directory's user up again.
    pub async fn refresh_snapshot(&self, snapshot: Session) -> RefreshOutcome {
        match &self.refresher {
            Some(refresher) => refresher.refresh(snapshot).await,
            None => RefreshOutcome::Failed("there is no provider to ask".into()),
        }
    }

    /// A refresh may only carry old claims over. So that of an older session replaces the claims of
    /// a later sign-in only if it has brought a change.
    pub(super) async fn note_refreshed_claims(
        &self,
        before: &Session,
        after: &Session,
    ) -> Result<(), StoreError> {
        match self.later_sign_in(before).await? {
            Some(_) if before.identity == after.identity => Ok(()),
            Some(created) => self.note_latest_claims(&Session { created, ..after.clone() }).await,
            None => self.note_latest_claims(after).await,
        }
    }

    /// Pauses the user's grants because the provider has refused to refresh this session, unless
    /// they have signed in since.
    pub(super) async fn forget_claims_of(&self, session: &Session) -> Result<(), StoreError> {
        if !self.keeps_claims_of(session) || self.later_sign_in(session).await?.is_some() {
            return Ok(());
        }
        self.write_latest_claims(&Session { seen: Time(0), ..without_tokens(session) }).await
    }

    async fn later_sign_in(&self, session: &Session) -> Result<Option<Time>, StoreError> {
        if !self.keeps_claims_of(session) {
            return Ok(None);
        }
        let latest = self.latest_claims(&session.identity.user()).await?;
        Ok(latest.map(|latest| latest.created).filter(|created| *created > session.created))
    }

    fn keeps_claims_of(&self, session: &Session) -> bool {
        self.config.has_grants() && !self.can_be_asked_about(session)
    }

    /// To be called when a provider has just vouched for a session.
    pub(super) async fn note_latest_claims(&self, session: &Session) -> Result<(), StoreError> {
        if !self.keeps_claims_of(session) {
            return Ok(());
        }
        self.write_latest_claims(&Session { seen: self.clock.now(), ..without_tokens(session) })
            .await
    }

    fn can_be_asked_about(&self, session: &Session) -> bool {
        session.account.is_some()
            || self.config.ldap().is_some_and(|(id, _)| id == session.identity.provider)
    }

    /// `seen` is when the provider vouched for them. Reading moves them to the first secret.
    async fn latest_claims(&self, user: &str) -> Result<Option<Session>, StoreError> {
        let (name, now) = (name_of(user), self.clock.now());
        let Some(sealed) = self.durable_store()?.get(&name).await? else { return Ok(None) };
        let Some(opened) = self.claims_sealer().open::<Session>(&name, &sealed, now) else {
            return Ok(None);
        };
        if opened.outdated {
            let resealed = self.claims_sealer().seal(&name, &opened.value, opened.expires);
            self.durable_store()?
                .swap(&name, Some(&sealed), Some((&resealed, opened.expires.since(now))))
                .await?;
        }
        Ok((now < opened.value.seen + self.config.session.lifetime).then_some(opened.value))
    }

    /// Claims that are too old expire at once.
    async fn write_latest_claims(&self, latest: &Session) -> Result<(), StoreError> {
        let (name, expires) =
            (name_of(&latest.identity.user()), latest.seen + self.config.session.lifetime);
        let sealed = self.claims_sealer().seal(&name, latest, expires);
        self.durable_store()?.put(&name, (&sealed, expires.since(self.clock.now()))).await
    }

    fn claims_sealer(&self) -> &Sealer {
        self.claims_sealer
            .get_or_init(|| Sealer::new(&self.config.session.secrets, "latest claims"))
    }

    fn durable_store(&self) -> Result<&dyn Store, StoreError> {
        self.backend
            .store()
            .ok_or_else(|| StoreError::Refused("grants need a `session.store`".into()))
    }

    fn open_snapshot(&self, record: Session) -> std::sync::Arc<OpenedSession> {
        OpenedSession::new(
            &self.config,
            Secret::new(""),
            record,
            0,
            Backing::Store(InStore::default()),
        )
    }
}

/// A provider's tokens belong to the browser's session, which alone may spend or pass them on.
fn without_tokens(session: &Session) -> Session {
    let grant = session.provider_tokens.clone().map(
        |ProviderTokens { provider, fingerprint, kept, .. }| ProviderTokens {
            provider,
            fingerprint,
            kept,
            ..ProviderTokens::default()
        },
    );
    Session { provider_tokens: grant, device: None, ..session.clone() }
}
