//! The metrics of uploads and downloads through the proxy.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

type Labels<const N: usize> = [(&'static str, &'static str); N];

#[derive(Clone, Default)]
pub struct FileMetrics {
    pub bytes: Family<Labels<1>, Counter>,
    pub ended: Family<Labels<2>, Counter>,
    pub active: Family<Labels<1>, Gauge>,
    pub retries: Counter,
    pub buffered: Gauge,
}

impl FileMetrics {
    pub(super) fn register(registry: &mut Registry) -> Self {
        let metrics = Self::default();
        registry.register("file_bytes", "Bytes that clients uploaded or downloaded", metrics.bytes.clone());
        registry.register("file_transfers", "Uploads and downloads that have ended", metrics.ended.clone());
        registry.register("file_transfers_active", "Uploads and downloads under way", metrics.active.clone());
        registry.register("file_retries", "Steps of a transfer that were tried again", metrics.retries.clone());
        registry.register("file_buffer_bytes", "The part of files.memory that is in use", metrics.buffered.clone());
        metrics
    }
}
