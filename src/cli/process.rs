//! What the commands need of their process: a runtime and standard output.

use std::io::Write;
use std::num::NonZeroUsize;
use std::time::Duration;

use tokio::runtime::Builder;

use super::exit::Exit;

/// One worker passes tens of thousands of requests a second, so more than this rarely helps.
const MAX_DEFAULT_WORKERS: usize = 4;

/// Unlike `print!`, this does not panic when the reader has gone, as with `| head`.
pub fn print(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}

/// Does not wait for blocking work, such as a name look-up that hangs, once `command` is done.
pub fn run_on<T>(
    workers: Option<NonZeroUsize>,
    command: impl Future<Output = Result<T, Exit>>,
) -> Result<T, Exit> {
    let cores = || {
        std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_DEFAULT_WORKERS))
    };
    let workers = workers.map_or_else(cores, NonZeroUsize::get);
    let mut builder = if workers == 1 {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    let runtime = builder.worker_threads(workers).enable_all().build();
    let runtime = runtime.map_err(|error| Exit::failed(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_timeout(Duration::from_millis(200));
    outcome
}
