//! A lock that the whole fleet respects, and that frees itself when its holder dies.

use std::time::Duration;

use super::{Store, StoreError};
use crate::secret::random_text;

const TERM: Duration = Duration::from_secs(5);
const RENEW_EVERY: Duration = Duration::from_secs(1);

/// Does `work` while holding the lock `name`. `None` if another holds it.
pub async fn with_lease<T>(
    store: &dyn Store,
    name: &str,
    work: impl Future<Output = T>,
) -> Result<Option<T>, StoreError> {
    let holder = random_text::<16>();
    if !store.swap(name, None, Some((&holder, TERM))).await? {
        return Ok(None);
    }
    let keep = async {
        loop {
            tokio::time::sleep(RENEW_EVERY).await;
            // Work that has begun cannot be called back, so it goes on even if this fails.
            let _ = store.swap(name, Some(&holder), Some((&holder, TERM))).await;
        }
    };
    let done = tokio::select! { done = work => done, never = keep => never };
    // If this fails, the term runs out.
    let _ = store.swap(name, Some(&holder), None).await;
    Ok(Some(done))
}
