//! Work that goes on without its request, and that a shutdown waits for.

use opentelemetry::context::FutureExt;
use tokio::sync::Semaphore;
use tokio::task::{JoinError, JoinHandle};

/// More than there can ever be, so that taking all permits means waiting for every task.
const ALL: u32 = 1 << 28;
static RUNNING: Semaphore = Semaphore::const_new(ALL as usize);
/// Clients that leave at once are limited by no count of connections, so their work is limited here.
static FOR_REQUESTS: Semaphore = Semaphore::const_new(4096);

pub fn spawn<T: Send + 'static>(task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    // Its spans belong to the request that started it.
    let (running, task) = (RUNNING.try_acquire(), task.with_current_context());
    tokio::spawn(async move {
        let output = task.await;
        drop(running);
        output
    })
}

/// Awaits `work`, which goes on to its end even if this future is dropped. While too much such work
/// is running, it is awaited as usual instead.
pub async fn run_to_end<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, JoinError> {
    let Ok(slot) = FOR_REQUESTS.try_acquire() else { return Ok(work.await) };
    spawn(async move {
        let output = work.await;
        drop(slot);
        output
    })
    .await
}

pub async fn all_finished() {
    drop(RUNNING.acquire_many(ALL).await);
}
