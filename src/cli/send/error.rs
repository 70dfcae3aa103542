//! Describes why a run of `send` has failed, for people and for `--json`.

use crate::cli::client::{AttemptError, ClientError};
use crate::cli::exit::Exit;
use crate::failure::Reason;

/// Names the reason of a call that got no usable answer from the proxy.
const NO_ANSWER: &str = "proxy_unreachable";

/// Holds the exit code and the message of a failed run, and the facts that `--json` adds.
pub struct SendError {
    pub exit: Exit,
    /// Names the cause for programs. It is a reason of the proxy's, or one of `send`'s own.
    pub reason: String,
    /// Is true if the files may have been delivered all the same.
    pub is_in_doubt: bool,
}

/// Holds the outcome of a step that is tried again if a call to the proxy fails for a while.
pub type Attempt<T> = Result<T, AttemptError<SendError>>;

impl SendError {
    pub fn new(reason: &str, exit: Exit) -> Self {
        Self {
            exit,
            reason: reason.to_owned(),
            is_in_doubt: false,
        }
    }

    /// Reports, with exit code 1, that the files were not delivered.
    pub fn failed(reason: &str, message: impl ToString) -> Self {
        Self::new(reason, Exit::failed(message))
    }

    /// Reports, with exit code 75, that nothing was sent and a later run may succeed.
    pub fn not_started(reason: &str, message: impl ToString) -> Self {
        Self::new(reason, Exit::with_code(Exit::NOT_STARTED, message))
    }

    /// Reports that another run of the same job is under way.
    pub fn already_running() -> Self {
        Self::not_started(
            "already_running",
            "Another run of this job is under way, so this one has sent nothing. Try later.",
        )
    }

    /// Marks the error as one after which the files may or may not have been delivered.
    pub fn in_doubt(mut self) -> Self {
        self.is_in_doubt = true;
        self.exit.code = 1;
        self
    }

    /// Adds that an upload was sent to its end, so that the files may be delivered. A run that has
    /// not started, and an error that says so already, stay as they are.
    pub fn after_whole_upload(mut self) -> Self {
        if self.exit.code == Exit::NOT_STARTED || self.is_in_doubt {
            return self;
        }
        self.exit.message += " The package may be delivered all the same. Running the same command \
                              again mails nobody twice.";
        self.in_doubt()
    }

    /// Returns whether a call has failed with no usable answer from the proxy.
    pub fn got_no_answer(&self) -> bool {
        self.reason == NO_ANSWER
    }

    pub fn has_reason(&self, reason: Reason) -> bool {
        self.reason == reason.name()
    }
}

impl From<Exit> for SendError {
    fn from(exit: Exit) -> Self {
        let reason = if exit.code == Exit::USAGE {
            "wrong_usage"
        } else {
            "system_error"
        };
        Self::new(reason, exit)
    }
}

impl From<ClientError> for SendError {
    fn from(error: ClientError) -> Self {
        let reason = match &error {
            ClientError::Refused { reason, .. } if !reason.is_empty() => reason.clone(),
            _ => NO_ANSWER.to_owned(),
        };
        Self::new(&reason, error.into())
    }
}

impl From<SendError> for AttemptError<SendError> {
    fn from(error: SendError) -> Self {
        Self::Permanent(error)
    }
}
