//! Sends a session's refresh to the provider that signed its user in.

use std::sync::Arc;

use async_trait::async_trait;

use super::ldap::Directory;
use super::oauth::Providers;
use crate::session::{RefreshOutcome, Refresher, Session};

pub struct Refreshers {
    pub oauth: Arc<Providers>,
    pub directory: Option<Arc<Directory>>,
}

#[async_trait]
impl Refresher for Refreshers {
    async fn refresh(&self, session: Session) -> RefreshOutcome {
        match (self.oauth.of(&session), &self.directory) {
            (Some(provider), _) => provider.refresh(session).await,
            (None, Some(directory)) if directory.id == session.identity.provider => {
                directory.refresh(session).await
            }
            _ => RefreshOutcome::Ended("its provider is gone from the config".into()),
        }
    }
}
