//! Describes why a command ends early, and with which exit code.

use crate::config::ConfigError;
use crate::server::StartError;

/// Holds the exit code of a failed command, and the message that tells the user why it failed.
#[derive(Debug)]
pub struct Exit {
    pub code: u8,
    pub message: String,
}

impl Exit {
    pub const USAGE: u8 = 2;
    /// Says that the command has not started its job, and can be tried later. sendmail and its kin
    /// give the code this meaning.
    pub const NOT_STARTED: u8 = 75;

    /// Reports, with exit code 1, that the command could not do its job.
    pub fn failed(message: impl ToString) -> Self {
        Self::with_code(1, message)
    }

    /// Reports, with exit code 2, that the command line or the settings are wrong.
    pub fn usage(message: impl ToString) -> Self {
        Self::with_code(Self::USAGE, message)
    }

    pub fn with_code(code: u8, message: impl ToString) -> Self {
        Self {
            code,
            message: message.to_string(),
        }
    }
}

impl From<ConfigError> for Exit {
    fn from(error: ConfigError) -> Self {
        Self::usage(error)
    }
}

impl From<StartError> for Exit {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Config(error) => error.into(),
            StartError::Listen(message) => Self::failed(message),
        }
    }
}
