//! Chooses the backend that the settings ask for.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backend::Backend;
use super::envelope::Envelope;
use super::error::{ErrorKind, StoreError};
use super::memory::Memory;
use super::redis::{Connection, Redis};
use super::sqlite::{self, FILE_NAME, Sqlite};
use super::strict::Store;
use crate::config::{Config, ConfigError, Inputs, Settings, StoreSecrets};
use crate::platform;

/// Says where the state is kept if the settings name neither a store nor a directory.
#[derive(Clone, Copy, PartialEq)]
pub enum DefaultStore {
    /// The state is kept in the user's own state directory.
    OnDisk,
    /// The state is kept in memory. Memory suits the sandbox. The sandbox forgets its packages when
    /// it stops, so stored tokens and links would be useless afterwards.
    InMemory,
}

impl DefaultStore {
    /// Returns the default for a proxy that starts with `config`, which was loaded from `inputs`.
    /// The sandbox and `check --write` are only trials, so they keep no state on disk.
    pub fn for_proxy(inputs: &Inputs, config: &Config) -> Self {
        if inputs.sandbox.is_some() || config.is_write_check {
            Self::InMemory
        } else {
            Self::OnDisk
        }
    }
}

/// Returns the store that the settings name, without touching disk or network yet.
pub fn configured(
    settings: &Settings,
    secrets: &StoreSecrets,
    default: DefaultStore,
) -> Result<Arc<Store>, ConfigError> {
    // While the encryption key is being rotated, the previous key decrypts the older entries.
    let previous_key = secrets.previous_key.as_ref();
    // `settings.store` is the URL of Redis. Loading the settings refuses Redis without an
    // encryption key, so the second condition holds whenever the first does.
    if let Some(url) = &settings.store
        && let Some(key) = &secrets.key
    {
        let backend = Box::new(Redis::new(Connection::new(url, secrets)?));
        // The envelope encrypts entries. Others can write to Redis, so a shared envelope refuses
        // unencrypted entries as forgeries.
        let envelope = Envelope::shared(key, previous_key);
        return Ok(Store::new(backend, envelope).into());
    }
    let backend: Box<dyn Backend> = match state_directory(settings, default) {
        Some(directory) => Box::new(Sqlite::new(directory)),
        None => {
            // Memory needs a warning only if the state was meant to be on disk.
            if default == DefaultStore::OnDisk {
                tracing::warn!(
                    "this user has no home directory, so state is kept in memory only. Set \
                     --state-dir to keep it across restarts"
                );
            }
            Box::new(Memory::default())
        }
    };
    // Only the proxy's user can write to this backend, so the encryption key is optional.
    let envelope = Envelope::private(secrets.key.as_ref(), previous_key);
    Ok(Store::new(backend, envelope).into())
}

/// Returns the directory for SQLite, or `None` if there is none and the state stays in memory.
pub fn state_directory(settings: &Settings, default: DefaultStore) -> Option<PathBuf> {
    match settings.state_dir.as_deref() {
        Some(named) => Some(named.into()),
        None if default == DefaultStore::InMemory => None,
        None => platform::default_state_directory(),
    }
}

/// Checks that `store`, whose file is in `directory`, accepts a write right now. A file that
/// another process has locked counts as writable, because the file is then healthy and only busy.
///
/// If the file does not exist yet, only the directory is checked, and no file is created. The check
/// may run as a different user from the service, and that user would own the new file.
pub async fn check_state_directory(store: &Store, directory: &Path) -> Result<(), StoreError> {
    if !directory.join(FILE_NAME).exists() {
        return sqlite::check_new_directory(directory.to_owned());
    }
    match store.check().await {
        Err(error) if error.kind == ErrorKind::Busy => Ok(()),
        outcome => outcome,
    }
}
