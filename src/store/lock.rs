//! Provides a lock among the processes that share a store.
//!
//! The lock is a lease: an entry that names its owner, and that expires unless the owner renews it.
//! While the store fails, every process is granted the lock. So the lock suits only work that is
//! better done twice than not at all.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use super::cache::StoreCache;
use super::cell::{Cell, Update};
use super::error::StoreError;
use super::status::Access;

/// Sets how many times the owner renews the lease within the lease's lifetime.
const RENEWALS_PER_LIFETIME: u32 = 4;

/// Holds the lock until [`Lock::release`] is called. If the value is dropped instead, renewal stops
/// and the lease expires.
pub struct Lock {
    lease: Arc<LockLease>,
    renewal: AbortOnDropHandle<()>,
}

/// Refers to the lease's entry in the store. The lock shares this value with its renewal task.
struct LockLease {
    cache: Arc<StoreCache>,
    /// Holds, in the store, the id of the process that owns the lease.
    entry: Cell<String>,
}

impl Lock {
    /// Takes the lock, or returns `None` if another process holds it.
    ///
    /// The lease expires `lifetime` after its last renewal. So if this process dies, other
    /// processes wait for at most that long.
    pub async fn try_take(
        cache: &Arc<StoreCache>,
        key: String,
        lifetime: Duration,
    ) -> Option<Self> {
        let lease = Arc::new(LockLease {
            cache: cache.clone(),
            entry: Cell::new(cache.store(), key, lifetime),
        });
        // After an error of the store, the lock is granted too, so that the work goes on.
        let is_held_elsewhere = lease.take_or_renew().await == Ok(false);
        if is_held_elsewhere {
            return None;
        }
        let renewal = tokio::spawn(lease.clone().keep_renewing(lifetime));
        Some(Self {
            lease,
            renewal: AbortOnDropHandle::new(renewal),
        })
    }

    /// Releases the lock. The changes that wait in the cache are written to the store first, so
    /// that the next holder sees them.
    pub async fn release(self) {
        self.lease.cache.flush().await;
        // Stop renewing first, or the renewal could take the lease again after its deletion.
        drop(self.renewal);
        // If the deletion fails, the lease expires by itself.
        let _ = self.lease.release().await;
    }
}

impl LockLease {
    /// Takes or renews the lease. Returns `false` if another process owns it.
    ///
    /// A lease that already names this process counts as free. An earlier write may have taken
    /// the lease although the store's reply was lost.
    async fn take_or_renew(&self) -> Result<bool, StoreError> {
        // Fail if the store refuses writes, even if it could still be read. An owner cannot delete
        // its lease then, so the entry may name an owner that has long finished its work.
        self.cache.store().status.check(Access::Write)?;
        let this_process = self.cache.process_id();
        let take = |owner: Option<String>| match owner {
            Some(owner) if owner != this_process => (Update::Keep, false),
            _ => (Update::Set(this_process.to_owned()), true),
        };
        self.entry.update(take).await
    }

    /// Renews the lease at intervals until the task is aborted.
    async fn keep_renewing(self: Arc<Self>, lifetime: Duration) {
        loop {
            tokio::time::sleep(lifetime / RENEWALS_PER_LIFETIME).await;
            // The store logs a failure itself, and the work goes on without the lock.
            let _ = self.take_or_renew().await;
        }
    }

    /// Deletes the lease if this process still owns it.
    async fn release(&self) -> Result<(), StoreError> {
        let this_process = self.cache.process_id();
        let release = |owner: Option<String>| match owner {
            Some(owner) if owner == this_process => (Update::Delete, ()),
            _ => (Update::Keep, ()),
        };
        self.entry.update(release).await
    }
}
