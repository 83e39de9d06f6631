//! Work that goes on after its request has been answered, and that a shutdown waits for.

use tokio::sync::Semaphore;

const ALL: u32 = 1 << 28;
static RUNNING: Semaphore = Semaphore::const_new(ALL as usize);

pub fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    let running = RUNNING.try_acquire();
    tokio::spawn(async move {
        task.await;
        drop(running);
    });
}

pub async fn all_finished() {
    drop(RUNNING.acquire_many(ALL).await);
}
