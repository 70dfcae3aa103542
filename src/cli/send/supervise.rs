//! Runs a job on a thread of its own, and stops it on Ctrl+C or SIGTERM.

use std::time::Duration;

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::error::SendError;
use super::job::Job;
use super::report::Reporter;
use crate::cli::exit::Exit;
use crate::platform::Signals;

/// Limits how long a signal waits for the outcome of an upload whose last byte has been sent.
const OUTCOME_TIMEOUT: Duration = Duration::from_secs(5);

/// Carries out the job and reports its outcome.
pub async fn run_job(job: Job, reporter: Reporter) -> Result<(), SendError> {
    let mut signals = Signals::without_reload().map_err(Exit::failed)?;
    let stop = job.run.stop.clone();
    let cancel = CancellationToken::new();
    let _cancel_on_return = cancel.clone().drop_guard();
    // The job reads files and writes its ledger without yielding, so it gets a thread that may block.
    let runtime = Handle::current();
    let mut thread = tokio::task::spawn_blocking(move || {
        runtime.block_on(cancel.run_until_cancelled(carry_out_and_report(job, reporter)))
    });
    let signal = tokio::select! {
        ended = &mut thread => {
            let outcome = ended.map_err(Exit::failed)?;
            return outcome.expect("the job is cancelled only once this function has returned");
        }
        signal = signals.next() => signal,
    };
    stop.stop();
    if stop.is_committed() {
        tokio::select! {
            Ok(Some(Ok(()))) = &mut thread => return Ok(()),
            _ = signals.next() => {}
            () = tokio::time::sleep(OUTCOME_TIMEOUT) => {}
        }
    }
    let mut error = stop.error();
    error.exit.signal = Some(signal);
    Err(error)
}

async fn carry_out_and_report(mut job: Job, reporter: Reporter) -> Result<(), SendError> {
    let outcome = job.carry_out().await;
    let reported = outcome.and_then(|outcome| reporter.outcome(&outcome, &job.order.options));
    if reported.is_ok() {
        job.run.ledger.note_reported();
    }
    job.run.save_if_possible();
    reported
}
