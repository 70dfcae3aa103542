//! Says how things stand when Ctrl+C or SIGTERM ends a run.
//!
//! The process then ends at once, as after a crash, which the ledger and the proxy are built for.

use std::io::IsTerminal;
use std::time::Duration;

use super::report;
use super::stop::StopSwitch;
use crate::cli::exit::Exit;
use crate::cli::process::run_on_this_thread;
use crate::cli::terminal::warn;
use crate::platform::{self, Signals};

/// Limits how long a signal waits for the outcome of an upload whose last byte has been sent. If
/// the outcome comes in time, the run reports it and ends as usual.
const OUTCOME_TIMEOUT: Duration = Duration::from_secs(5);

/// Waits for a signal on a thread of its own, because the run may be reading a file for hours.
pub fn watch(stop: StopSwitch, as_json: bool) {
    let wait_and_end = async move {
        let mut signals = Signals::without_reload().map_err(Exit::failed)?;
        let signal = signals.next().await;
        stop.stop();
        if stop.is_committed() {
            // A second signal ends the wait.
            let _ = tokio::time::timeout(OUTCOME_TIMEOUT, signals.next()).await;
        }
        let error = stop.error();
        if as_json {
            report::print_failure(&error);
        }
        if std::io::stderr().is_terminal() {
            // The cursor is at the end of a progress bar, or after the terminal's `^C`.
            warn("");
        }
        warn(&format!("masv-proxy: {}", error.exit.message));
        platform::end_by_signal(signal);
        std::process::exit(error.exit.code.into())
    };
    // If the thread cannot watch, a signal still ends the process, only without a word.
    let _ = std::thread::Builder::new().spawn(|| run_on_this_thread::<()>(wait_and_end));
}
