//! A lock among the processes on one store: a lease that its owner renews.
//!
//! It is granted while the store fails, so it suits only work that is better done twice than not at all.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use super::cache::StoreCache;
use super::cell::{Cell, Update};
use super::error::StoreError;
use super::status::Access;

const RENEWALS_PER_LIFE: u32 = 4;

/// It is held until it is released. If it is dropped instead, it lapses.
pub struct Lock {
    lease: Arc<Lease>,
    renewal: AbortOnDropHandle<()>,
}

struct Lease {
    cache: Arc<StoreCache>,
    /// It holds the id of the owning process.
    owner: Cell<String>,
}

impl Lock {
    /// Returns `None` while another process holds the lock. If this process dies, others wait for `life` at most.
    pub async fn try_take(cache: &Arc<StoreCache>, key: String, life: Duration) -> Option<Self> {
        let lease = Arc::new(Lease {
            cache: cache.clone(),
            owner: Cell::new(cache.store(), key, life),
        });
        if lease.take().await == Ok(false) {
            return None;
        }
        let renewed = lease.clone();
        let renewal = tokio::spawn(async move {
            loop {
                tokio::time::sleep(life / RENEWALS_PER_LIFE).await;
                // The store reports its own trouble, and the work goes on without the lock.
                let _ = renewed.take().await;
            }
        });
        Some(Self {
            lease,
            renewal: AbortOnDropHandle::new(renewal),
        })
    }

    /// Writes what is staged first, so that the next holder sees it.
    pub async fn release(self) {
        self.lease.cache.flush().await;
        drop(self.renewal);
        // A lock that cannot be deleted lapses.
        let _ = self.lease.give_up().await;
    }
}

impl Lease {
    /// Takes or renews the lease, unless another process has it.
    ///
    /// A lease of this process counts as free. It may be left from a write whose reply was lost.
    async fn take(&self) -> Result<bool, StoreError> {
        // A store that takes no writes would not let the holder release the lock either.
        self.cache.store().status.check(Access::Write)?;
        let own = self.cache.process_id();
        let take = |owner: Option<String>| match owner {
            Some(other) if other != own => (Update::Keep, false),
            _ => (Update::Set(own.to_owned()), true),
        };
        self.owner.update(take).await
    }

    async fn give_up(&self) -> Result<(), StoreError> {
        let own = self.cache.process_id();
        let give_up = |owner: Option<String>| match owner {
            Some(owner) if owner == own => (Update::Delete, ()),
            _ => (Update::Keep, ()),
        };
        self.owner.update(give_up).await
    }
}
