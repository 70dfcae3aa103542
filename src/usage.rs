//! Counts the bytes that each client transfers, and enforces download quotas. The counts of all
//! replicas are added up in the store.

mod meter;
mod record;

use std::sync::Arc;

use dashmap::DashMap;
use futures_util::future::join_all;

use crate::config::Client;
use crate::store::Store;
use crate::telemetry::UsageMetrics;
pub use meter::{Meter, QuotaState, Reservation};
pub use record::{Counts, Month, read_month};

/// Holds the [`Meter`] of each client, which counts that client's bytes.
///
/// The process has one `Usage`, which outlasts a reload of the settings. A meter stays even if a
/// reload removes its client, so that the client's counts are not lost.
pub struct Usage {
    store: Arc<Store>,
    metrics: UsageMetrics,
    meters: DashMap<Arc<str>, Arc<Meter>>,
}

impl Usage {
    pub fn new(store: Arc<Store>, metrics: UsageMetrics) -> Self {
        Self {
            store,
            metrics,
            meters: DashMap::new(),
        }
    }

    /// Returns the client's meter, which is created on first use, and puts the client's current
    /// quota in force.
    pub fn meter(&self, client: &Client) -> Arc<Meter> {
        let new_meter = || {
            let meter = Meter::new(client.name.clone(), self.store.clone(), &self.metrics);
            Arc::new(meter)
        };
        let meter = self
            .meters
            .entry(client.name.clone())
            .or_insert_with(new_meter)
            .clone();
        meter.set_quota(client.download_quota);
        meter
    }

    /// Writes this process's counts to the store, and reads the counts of the other replicas.
    ///
    /// Call it about once a second. Counts that the store does not accept stay in memory for the
    /// next call.
    pub async fn sync_with_store(&self) {
        let meters: Vec<_> = self
            .meters
            .iter()
            .filter(|meter| meter.needs_sync())
            .map(|meter| meter.clone())
            .collect();
        // Errors are ignored, because the store logs them and the next call tries again.
        join_all(meters.into_iter().map(Meter::sync)).await;
    }
}
