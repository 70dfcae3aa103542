//! Choosing the backend that the settings ask for.

use std::path::PathBuf;

use etcetera::BaseStrategy;

use super::redis::Redis;
use super::sqlite::Sqlite;
use super::{Envelope, Store};
use crate::config::{Config, ConfigError};

/// Touches neither disk nor network yet.
pub fn configured(config: &Config, is_sandbox: bool) -> Result<Store, ConfigError> {
    let (settings, secrets) = (&config.settings, &config.store);
    if let (Some(url), Some(key)) = (&settings.store, &secrets.key) {
        let redis = Redis::new(url, secrets.password.as_ref(), secrets.authority.clone()).map_err(ConfigError)?;
        return Ok(Store::new(Box::new(redis), Envelope::shared(key)));
    }
    // The embedded sandbox forgets everything when it stops, so its entries would be dead.
    let directory = settings.state_dir.clone().or_else(|| if is_sandbox { None } else { default_state_directory() });
    Ok(Store::new(Box::new(Sqlite::new(directory)), Envelope::private(secrets.key.as_ref())))
}

fn default_state_directory() -> Option<PathBuf> {
    let directory =
        etcetera::choose_base_strategy().ok().and_then(|base| base.state_dir()).map(|state| state.join("masv-proxy"));
    if directory.is_none() {
        tracing::warn!(
            "this user has no home directory, so state is kept in memory only. Set --state-dir to keep it across \
             restarts"
        );
    }
    directory
}
