//! The metrics of what clients spend.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

type Labels<const N: usize> = [(&'static str, String); N];

#[derive(Clone, Default)]
pub struct UsageMetrics {
    pub bytes: Family<Labels<2>, Counter>,
    // These are set when the metrics are read.
    pub quota: Family<Labels<1>, Gauge>,
    pub quota_used: Family<Labels<1>, Gauge>,
}

impl UsageMetrics {
    pub(super) fn register(registry: &mut Registry) -> Self {
        let metrics = Self::default();
        registry.register("usage_bytes", "Bytes that a client has spent through this process", metrics.bytes.clone());
        registry.register("download_quota_bytes", "A client's download_quota", metrics.quota.clone());
        registry.register(
            "download_quota_used_bytes",
            "What all replicas have spent of it",
            metrics.quota_used.clone(),
        );
        metrics
    }
}
