//! Runs slow work, such as hashing, sorting a long list or disk access, on blocking threads. On an
//! async thread, that work would hold up other requests.

use std::io;

use tokio::sync::Semaphore;

/// Limits the threads for blocking work. Without a limit, Tokio would start hundreds of threads,
/// and the allocator keeps megabytes of memory for each thread.
const MAX_THREADS: usize = 8;

/// Runs `work` on a blocking thread, after waiting until fewer than `MAX_THREADS` are busy.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    static FREE_THREADS: Semaphore = Semaphore::const_new(MAX_THREADS);
    if cfg!(test) {
        // Tests run the work inline. Threads end in any order, which would make tests on paused
        // time unrepeatable.
        return work();
    }
    let permit = FREE_THREADS
        .acquire()
        .await
        .expect("the semaphore is never closed");
    // The permit moves to the thread, because the work goes on even if the caller is cancelled.
    let work_with_permit = move || {
        let _permit = permit;
        work()
    };
    // The `?` turns a panic in `work` into an I/O error.
    tokio::task::spawn_blocking(work_with_permit).await?
}
