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
    /// Reports, with exit code 1, that the command could not do its job.
    pub fn failed(message: impl ToString) -> Self {
        Self {
            code: 1,
            message: message.to_string(),
        }
    }

    /// Reports, with exit code 2, that the command line or the settings are wrong.
    pub fn usage(message: impl ToString) -> Self {
        Self {
            code: 2,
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
