//! What each client spends at MASV, and its quota. The counts of all replicas meet in the store.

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

/// One for the process. It outlasts a reload, and so do the counts of a client that the reload removes.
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

    /// Puts the client's quota in force.
    pub fn meter(&self, client: &Client) -> Arc<Meter> {
        let new = || Meter::new(client.name.clone(), self.store.clone(), &self.metrics).into();
        let meter = self
            .meters
            .entry(client.name.clone())
            .or_insert_with(new)
            .clone();
        meter.set_quota(client.download_quota);
        meter
    }

    /// To be called every second or so. What the store does not take stays in memory for the next time.
    pub async fn save(&self) {
        let meters: Vec<_> = self
            .meters
            .iter()
            .filter(|meter| meter.is_due())
            .map(|meter| meter.clone())
            .collect();
        join_all(meters.into_iter().map(Meter::sync)).await;
    }
}
