//! A password for Redis that may change while the proxy runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use secrecy::SecretString;

use crate::config::{SecretOrigin, StorePassword};

/// While Redis is down the proxy connects each second. That must not run a vault's command as often.
const MIN_COMMAND_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Password(Option<Arc<Renewable>>);

struct Renewable {
    origin: SecretOrigin,
    last: Mutex<LastRead>,
}

struct LastRead {
    value: SecretString,
    has_failed: bool,
}

impl Password {
    pub fn new(password: Option<StorePassword>) -> Self {
        Self(password.map(|StorePassword { value, origin }| {
            let last = Mutex::new(LastRead {
                value,
                has_failed: false,
            });
            Arc::new(Renewable { origin, last })
        }))
    }

    pub fn current(&self) -> Option<SecretString> {
        Some(self.0.as_ref()?.last.lock().value.clone())
    }

    /// Reads the password from its file or command. If that fails, the last one stays.
    pub async fn read_again(&self) {
        if let Some(password) = self.0.clone() {
            // A slow command goes on past the caller's deadline, and its output serves the next connection.
            let _ = tokio::task::spawn_blocking(move || password.read()).await;
        }
    }
}

impl Renewable {
    fn read(&self) {
        let now = Instant::now();
        let since = now.checked_sub(MIN_COMMAND_INTERVAL).unwrap_or(now);
        let outcome = self.origin.read(since);
        let mut last = self.last.lock();
        let had_failed = std::mem::replace(&mut last.has_failed, outcome.is_err());
        match outcome {
            Ok(value) => last.value = value,
            Err(error) if !had_failed => {
                tracing::warn!(
                    "cannot read the store's password again, so the last one stays in use: {error}"
                );
            }
            Err(_) => {}
        }
    }
}
