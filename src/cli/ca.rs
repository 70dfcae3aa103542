//! Implements `ca`, which prints the root certificate that `--intercept` uses.

use std::time::SystemTime;

use super::args::StoreCommandArgs;
use super::exit::Exit;
use super::process::{print, run_on_this_thread};
use crate::config::{Config, LogLevel};
use crate::proxy::intercept::StoredCa;
use crate::store::{self, StoreCache};
use crate::telemetry;

/// Prints the CA's root certificate as PEM, and returns the exit code. If the store has no CA, a CA
/// is created first.
pub(super) fn ca(args: &StoreCommandArgs) -> Result<u8, Exit> {
    // This command needs no credential for MASV, so only the store's secrets are loaded.
    let (settings, secrets) = Config::store_alone(&args.inputs())?;
    telemetry::start_logging(settings.log_format, LogLevel::Warn);
    let store = store::configured(&settings, &secrets, store::DefaultStore::OnDisk)?;
    run_on_this_thread(async {
        let now = SystemTime::now();
        let stored = StoredCa::new(StoreCache::new(store.clone()), &settings.intercept);
        let ca = stored.load_or_create(now).await.map_err(Exit::failed)?;
        // A new CA gets `now` as its time of creation. The user may have expected the CA of an
        // existing proxy, so a new CA gets a warning.
        let was_just_created = ca.created == now;
        if was_just_created {
            tracing::warn!(
                "made a new CA in the store {}. A proxy that has other settings, another user or \
                 --sandbox has another CA: get that from its /_proxy/ca.pem",
                store.describe()
            );
        }
        print(&ca.root);
        Ok(0)
    })
}
