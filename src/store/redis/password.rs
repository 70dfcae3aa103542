//! Holds a password for Redis, and reads it again because it may change while the proxy runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use secrecy::SecretString;

use crate::config::{SecretOrigin, StorePassword};

/// Limits how often a command that prints the password is run. While Redis is down the proxy
/// reconnects every second, and a vault should not be asked that often.
const MIN_COMMAND_INTERVAL: Duration = Duration::from_secs(2);

/// Holds the password, or `None` if no password is configured.
pub(super) struct Password(Option<Arc<RenewablePassword>>);

/// Holds a password together with its origin, such as a file or a command.
struct RenewablePassword {
    origin: SecretOrigin,
    last: Mutex<LastRead>,
}

struct LastRead {
    /// Holds the password from the last read that succeeded.
    value: SecretString,
    /// Records whether the last read failed, so that a lasting failure is logged only once.
    has_failed: bool,
}

impl Password {
    pub fn new(password: Option<StorePassword>) -> Self {
        Self(password.map(|StorePassword { value, origin }| {
            let last = Mutex::new(LastRead {
                value,
                has_failed: false,
            });
            Arc::new(RenewablePassword { origin, last })
        }))
    }

    pub fn current(&self) -> Option<SecretString> {
        let password = self.0.as_ref()?;
        Some(password.last.lock().value.clone())
    }

    /// Reads the password from its file or command. If that fails, the previous password stays in
    /// use.
    pub async fn read_again(&self) {
        if let Some(password) = self.0.clone() {
            // The task finishes even if the caller times out, so the next connection to Redis still
            // gets the new password. The result is ignored, because `read` logs its own failure.
            let _ = tokio::task::spawn_blocking(move || password.read()).await;
        }
    }
}

impl RenewablePassword {
    /// Reads the password from its origin, and blocks while a command runs.
    fn read(&self) {
        let now = Instant::now();
        // If the password's command has run since this time, `origin` reuses the command's output.
        let reuse_since = now.checked_sub(MIN_COMMAND_INTERVAL).unwrap_or(now);
        let outcome = self.origin.read(reuse_since);
        let mut last = self.last.lock();
        let had_failed_before = std::mem::replace(&mut last.has_failed, outcome.is_err());
        match outcome {
            Ok(value) => last.value = value,
            Err(error) if !had_failed_before => {
                tracing::warn!(
                    "cannot read the store's password again, so the last one stays in use: {error}"
                );
            }
            // The first failure in this series has been logged already.
            Err(_) => {}
        }
    }
}
