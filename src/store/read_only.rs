//! A store for a command that only looks, and whose config may not be the gateway's.

use async_trait::async_trait;

use super::{Expiring, Store, StoreError};

pub struct ReadOnly<S>(pub S);

fn refused<T>() -> Result<T, StoreError> {
    Err(StoreError::Refused("this command only reads".into()))
}

#[async_trait]
impl<S: Store> Store for ReadOnly<S> {
    async fn get(&self, key: &str) -> Result<Option<String>, StoreError> {
        self.0.get(key).await
    }

    async fn swap(
        &self,
        _: &str,
        _: Option<&str>,
        _: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        refused()
    }

    async fn add_member(&self, _: &str, _: Expiring<'_>) -> Result<(), StoreError> {
        refused()
    }

    async fn remove_member(&self, _: &str, _: &str) -> Result<(), StoreError> {
        refused()
    }

    async fn members(&self, set: &str) -> Result<Vec<String>, StoreError> {
        self.0.members(set).await
    }
}
