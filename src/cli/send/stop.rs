//! Decides whether Ctrl+C or SIGTERM can still stop a delivery.
//!
//! The proxy delivers nothing until it has the end of the tar. So a signal before that point stops
//! the delivery for certain, and a signal after it leaves the outcome open.

use std::sync::Arc;

use parking_lot::Mutex;

use super::error::SendError;

/// Is shared by the run and by the thread that waits for a signal.
#[derive(Clone, Default)]
pub struct StopSwitch(Arc<Mutex<SwitchState>>);

#[derive(Default)]
struct SwitchState {
    is_stopped: bool,
    /// Is true while this run has delivered, or may have.
    is_committed: bool,
}

impl StopSwitch {
    /// Announces a step that can deliver the files. Fails if a signal has come first.
    pub fn commit(&self) -> Result<(), SendError> {
        let mut state = self.0.lock();
        if state.is_stopped {
            return Err(stopped());
        }
        state.is_committed = true;
        Ok(())
    }

    /// Notes that the announced step has turned out to deliver nothing.
    pub fn roll_back(&self) {
        self.0.lock().is_committed = false;
    }

    pub fn is_committed(&self) -> bool {
        self.0.lock().is_committed
    }

    /// Forbids every further step that can deliver.
    pub fn stop(&self) {
        self.0.lock().is_stopped = true;
    }

    /// Returns the error that says how a stopped run has left its delivery.
    pub fn error(&self) -> SendError {
        if !self.is_committed() {
            return stopped();
        }
        let message = "A signal came after the last byte was sent, so the package may be \
                       delivered. Run the same command again to find out, which mails nobody \
                       twice.";
        SendError::failed("stopped", message).in_doubt()
    }
}

fn stopped() -> SendError {
    SendError::failed(
        "stopped",
        "A signal has stopped this run, and it has delivered nothing. Run the same command again \
         to continue, or add --abandon to remove what was uploaded.",
    )
}
