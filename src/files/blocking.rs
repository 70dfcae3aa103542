//! Work that would hold up other requests: hashing, sorting a long list, and the disk.

use std::io;

use tokio::sync::Semaphore;

/// The allocator keeps megabytes for each thread, and tokio would start hundreds.
const MAX_THREADS: usize = 8;

/// Runs `work` on one of a few threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    static THREADS: Semaphore = Semaphore::const_new(MAX_THREADS);
    if cfg!(test) {
        // Threads end in any order, and tests on paused time must be repeatable.
        return work();
    }
    let permit = THREADS
        .acquire()
        .await
        .expect("the semaphore is never closed");
    let work_with_permit = move || {
        let _permit = permit;
        work()
    };
    tokio::task::spawn_blocking(work_with_permit).await?
}
