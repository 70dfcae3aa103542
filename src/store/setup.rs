//! Choosing the backend that the settings ask for.

use std::path::PathBuf;

use super::Store;
use super::envelope::Envelope;
use super::redis::{Connection, Redis};
use super::sqlite::{self, Sqlite, SqliteFailure};
use crate::config::{ConfigError, Settings, StoreSecrets};
use crate::platform;

/// Touches neither disk nor network yet.
pub fn configured(
    settings: &Settings,
    secrets: &StoreSecrets,
    is_sandbox: bool,
) -> Result<Store, ConfigError> {
    let previous_key = secrets.previous_key.as_ref();
    if let (Some(url), Some(key)) = (&settings.store, &secrets.key) {
        return Ok(Store::new(
            Box::new(Redis(Connection::new(url, secrets)?)),
            Envelope::shared(key, previous_key),
        ));
    }
    // The embedded sandbox forgets everything when it stops, so its entries would be dead.
    let named = settings.state_dir.as_deref().map(PathBuf::from);
    let directory = named.or_else(|| {
        if is_sandbox {
            None
        } else {
            default_state_directory()
        }
    });
    Ok(Store::new(
        Box::new(Sqlite::new(directory)),
        Envelope::private(secrets.key.as_ref(), previous_key),
    ))
}

#[derive(Debug, thiserror::Error)]
pub enum StateDirectoryError {
    #[error("This user has no home directory to keep state in")]
    NoHome,
    #[error("The state in {0:?} cannot be written: {1}")]
    Unwritable(PathBuf, SqliteFailure),
}

/// Makes sure that the state directory takes a write just now.
pub fn check_state_directory(settings: &Settings) -> Result<(), StateDirectoryError> {
    let named = settings.state_dir.as_deref().map(PathBuf::from);
    let directory = named
        .or_else(platform::own_state_directory)
        .ok_or(StateDirectoryError::NoHome)?;
    sqlite::try_write(&directory).map_err(|cause| StateDirectoryError::Unwritable(directory, cause))
}

fn default_state_directory() -> Option<PathBuf> {
    let directory = platform::own_state_directory();
    if directory.is_none() {
        tracing::warn!(
            "this user has no home directory, so state is kept in memory only. Set --state-dir to keep it across \
             restarts"
        );
    }
    directory
}
