//! Gives the commands an async runtime and a safe way to write to standard output.

use std::io::{self, ErrorKind, Write};
use std::num::NonZeroUsize;
use std::time::Duration;

use tokio::runtime::Builder;

use super::exit::Exit;

/// Limits the default number of worker threads. A single worker forwards tens of thousands of
/// requests a second, so more workers rarely help.
const MAX_DEFAULT_WORKERS: usize = 4;

/// Limits how long a finished command waits for its blocking tasks.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(200);

/// Writes `text` to standard output, and ignores any error. A reader such as `head` may close the
/// pipe early, which would make `print!` panic.
pub fn print(text: &str) {
    let _ = io::stdout().write_all(text.as_bytes());
}

/// Writes a result that must not be lost, such as a link, to standard output.
pub fn print_result(text: &str) -> io::Result<()> {
    let mut output = io::stdout().lock();
    output.write_all(text.as_bytes())?;
    output.flush()
}

/// Writes a listing to standard output. A reader such as `head` may stop reading, which is no
/// error.
pub fn print_listing(text: &str) -> io::Result<()> {
    match print_result(text) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// Runs `command` to its end on a new runtime with `workers` threads. `None` means one thread for
/// each core, up to [`MAX_DEFAULT_WORKERS`]. With one worker, the runtime runs on the calling
/// thread.
///
/// Blocking work that outlasts `command`, such as a DNS look-up that hangs, is abandoned.
pub fn run_on_workers<T>(
    workers: Option<NonZeroUsize>,
    command: impl Future<Output = Result<T, Exit>>,
) -> Result<T, Exit> {
    let workers = workers.map_or_else(default_workers, NonZeroUsize::get);
    let mut builder = if workers == 1 {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    let runtime = builder.worker_threads(workers).enable_all().build();
    let runtime = runtime.map_err(|error| Exit::failed(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(command);
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    outcome
}

/// Runs `command` to its end on the calling thread, in a new runtime.
pub fn run_on_this_thread<T>(command: impl Future<Output = Result<T, Exit>>) -> Result<T, Exit> {
    run_on_workers(Some(NonZeroUsize::MIN), command)
}

fn default_workers() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    cores.min(MAX_DEFAULT_WORKERS)
}
