//! Defines and encodes the Prometheus metrics.
//!
//! Labels come from the settings and the route table, and never from a request, so that a caller
//! cannot create an unlimited number of series. A *series* is a metric with one set of label
//! values, and a *family* holds all series of one metric.
//!
//! Most metrics are explained by the help text with which they are registered.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

use super::exchange::Exchange;

/// Lists the upper bounds of the latency histogram's buckets, in seconds.
const LATENCY_BUCKETS: [f64; 10] = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RequestLabels {
    client: Arc<str>,
    route: Arc<str>,
    /// Names the kind of credential, and never holds the token itself.
    token: &'static str,
    status: u16,
}

/// Says why a TLS handshake with a caller has failed.
#[derive(Clone, Copy)]
pub enum HandshakeRefusal {
    NoCertificate,
    ExpiredCertificate,
    UnknownCa,
    /// The caller's certificate is invalid for any other reason.
    BadCertificate,
    /// The caller has ended the handshake with an alert, as when it does not trust the proxy.
    RefusedByCaller,
    NotTls,
    Other,
}

impl HandshakeRefusal {
    const ALL: [Self; 7] = [
        Self::NoCertificate,
        Self::ExpiredCertificate,
        Self::UnknownCa,
        Self::BadCertificate,
        Self::RefusedByCaller,
        Self::NotTls,
        Self::Other,
    ];

    /// Returns the value of `reason` in the metric and in the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoCertificate => "no_certificate",
            Self::ExpiredCertificate => "expired_certificate",
            Self::UnknownCa => "unknown_ca",
            Self::BadCertificate => "bad_certificate",
            Self::RefusedByCaller => "refused_by_caller",
            Self::NotTls => "not_tls",
            Self::Other => "other",
        }
    }
}

/// Holds `N` labels, each as a name and a value.
type Labels<const N: usize, Value = String> = [(&'static str, Value); N];
/// Holds one metric of type `M` for each account.
type ByAccount<M> = Family<Labels<1>, M>;

/// Holds the counter and the histogram for the requests with one set of labels.
struct RequestSeries {
    count: Counter,
    latency: Histogram,
}

/// Holds all metrics of the process.
pub struct Metrics {
    registry: Registry,
    /// Holds the label `-`, which stands for a missing client or route.
    missing_label: Arc<str>,
    requests: Family<RequestLabels, Counter>,
    latency: Family<RequestLabels, Histogram>,
    /// Holds a second reference to each series of `requests` and `latency`. One look-up in this map
    /// is faster than a look-up in each of those families.
    series: DashMap<RequestLabels, RequestSeries, quick_cache::DefaultHashBuilder>,
    errors: Family<Labels<1, &'static str>, Counter>,
    refused_handshakes: Family<Labels<1, &'static str>, Counter>,
    broker: BrokerFamilies,
    pub files: FileMetrics,
    pub usage: UsageMetrics,
    pub audit_errors: Counter,
    // The fields below are set just before the metrics are served. `encode` sets `replies`, and the
    // admin endpoint sets the other fields.
    replies: Family<Labels<1, &'static str>, Counter>,
    pub client_certificate_expiry: Family<Labels<1>, Gauge>,
    pub cached_tokens: Family<Labels<2>, Gauge>,
    pub user_token_seconds_left: ByAccount<Gauge<f64, AtomicU64>>,
    pub credential_working: ByAccount<Gauge>,
    pub ready: Gauge,
    pub store_errors: Counter,
    pub store_pending: Gauge,
    pub settings_current: Gauge,
    pub settings_info: Family<Labels<1>, Gauge>,
    pub certificate_expiry: Family<Labels<2>, Gauge>,
}

/// Holds the brokers' counters for all accounts.
struct BrokerFamilies {
    hits: ByAccount<Counter>,
    misses: ByAccount<Counter>,
    renewals: ByAccount<Counter>,
    replays: ByAccount<Counter>,
    lookups: ByAccount<Counter>,
    logins: ByAccount<Counter>,
    links: ByAccount<Counter>,
}

impl BrokerFamilies {
    fn register(registry: &mut Registry) -> Self {
        Self {
            hits: register(
                registry,
                "cache_hits",
                "Requests whose credential was at hand",
            ),
            misses: register(registry, "cache_misses", "Requests that waited for a token"),
            renewals: register(
                registry,
                "renewals",
                "Tokens that were obtained in place of an earlier one",
            ),
            replays: register(
                registry,
                "replays",
                "Requests sent again after MASV refused their token",
            ),
            lookups: register(
                registry,
                "lookups",
                "Calls to MASV in search of a package or transfer",
            ),
            logins: register(registry, "logins", "Attempts to sign in with the password"),
            links: register(
                registry,
                "links_created",
                "Download links that the proxy created",
            ),
        }
    }
}

/// Holds one account's series from [`BrokerFamilies`]. The account's broker keeps these counters,
/// so that a request need not look them up by label.
#[derive(Clone)]
pub struct BrokerCounters {
    pub hits: Counter,
    pub misses: Counter,
    pub renewals: Counter,
    pub replays: Counter,
    pub lookups: Counter,
    pub logins: Counter,
    pub links: Counter,
}

/// Holds the metrics of uploads and downloads.
#[derive(Clone)]
pub struct FileMetrics {
    pub bytes: Family<Labels<1, &'static str>, Counter>,
    pub ended: Family<Labels<2, &'static str>, Counter>,
    pub active: Family<Labels<1, &'static str>, Gauge>,
    pub retries: Counter,
    pub buffered: Gauge,
}

impl FileMetrics {
    fn register(registry: &mut Registry) -> Self {
        Self {
            bytes: register(
                registry,
                "file_bytes",
                "Bytes that clients uploaded or downloaded",
            ),
            ended: register(
                registry,
                "file_transfers",
                "Uploads and downloads that have ended",
            ),
            active: register(
                registry,
                "file_transfers_active",
                "Uploads and downloads under way",
            ),
            retries: register(
                registry,
                "file_retries",
                "Steps of a transfer that were tried again",
            ),
            buffered: register(
                registry,
                "file_buffer_bytes",
                "The part of files.memory that is in use",
            ),
        }
    }
}

/// Holds the metrics of each client's usage and download quota.
#[derive(Clone, Default)]
pub struct UsageMetrics {
    pub bytes: Family<Labels<2>, Counter>,
    // The two gauges below are set just before the metrics are served.
    pub quota: Family<Labels<1>, Gauge>,
    pub quota_used: Family<Labels<1>, Gauge>,
}

impl UsageMetrics {
    fn register(registry: &mut Registry) -> Self {
        Self {
            bytes: register(
                registry,
                "usage_bytes",
                "Bytes that a client has spent through this process",
            ),
            quota: register(
                registry,
                "download_quota_bytes",
                "A client's download_quota",
            ),
            quota_used: register(
                registry,
                "download_quota_used_bytes",
                "What all replicas have spent of it",
            ),
        }
    }
}

/// Creates a metric, adds it to `registry`, and returns a clone that shares its value.
fn register<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

/// Registers the latency histograms. [`register`] cannot, because a histogram needs its buckets.
fn register_latency(registry: &mut Registry) -> Family<RequestLabels, Histogram> {
    let new_histogram: fn() -> Histogram = || Histogram::new(LATENCY_BUCKETS);
    let latency = Family::new_with_constructor(new_histogram);
    registry.register(
        "request_duration_seconds",
        "Time until the reply's headers were ready",
        latency.clone(),
    );
    latency
}

/// Registers the constant gauge whose label gives the proxy's version.
fn register_build_info(registry: &mut Registry) {
    let build_info: Family<Labels<1, &str>, Gauge> =
        register(registry, "build_info", "1, with the proxy's version");
    let labels = [("version", env!("CARGO_PKG_VERSION"))];
    build_info.get_or_create(&labels).set(1);
}

impl Metrics {
    /// Registers all metrics. They are encoded in the order of their registration.
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("masv_proxy");
        let latency = register_latency(&mut registry);
        register_build_info(&mut registry);
        let metrics = Self {
            settings_info: register(
                &mut registry,
                "settings_info",
                "1, with a hash of the settings without their secrets",
            ),
            refused_handshakes: register(
                &mut registry,
                "tls_handshakes_refused",
                "TLS handshakes with callers that have failed",
            ),
            replies: register(
                &mut registry,
                "replies",
                "Requests answered, by the first digit of the status",
            ),
            client_certificate_expiry: register(
                &mut registry,
                "client_certificate_expiry_timestamp_seconds",
                "When the certificate that a client last presented expires",
            ),
            missing_label: "-".into(),
            requests: register(&mut registry, "requests", "Requests answered"),
            latency,
            series: DashMap::default(),
            errors: register(
                &mut registry,
                "errors",
                "Requests answered with an error of the proxy's own",
            ),
            broker: BrokerFamilies::register(&mut registry),
            files: FileMetrics::register(&mut registry),
            usage: UsageMetrics::register(&mut registry),
            audit_errors: register(
                &mut registry,
                "audit_errors",
                "Lines that could not be written to the audit log",
            ),
            cached_tokens: register(&mut registry, "cached_tokens", "Tokens in the cache"),
            user_token_seconds_left: register(
                &mut registry,
                "user_token_seconds_left",
                "Life left in the user token",
            ),
            credential_working: register(
                &mut registry,
                "credential_working",
                "0 while MASV rejects the account's credential, else 1",
            ),
            ready: register(&mut registry, "ready", "1 while readyz answers 200"),
            store_errors: register(
                &mut registry,
                "store_errors",
                "Failed operations on the store",
            ),
            store_pending: register(
                &mut registry,
                "store_pending_writes",
                "Changes that are in memory only",
            ),
            certificate_expiry: register(
                &mut registry,
                "certificate_expiry_timestamp_seconds",
                "When a certificate expires",
            ),
            settings_current: register(
                &mut registry,
                "settings_current",
                "0 while the last reload has failed, else 1",
            ),
            registry,
        };
        metrics.start_counters_at_zero();
        metrics
    }

    /// Creates the series of rare events with a value of zero.
    ///
    /// Prometheus sees no increase in a series that first appears with a value above zero, so an
    /// alert would otherwise miss the first event.
    fn start_counters_at_zero(&self) {
        for refusal in HandshakeRefusal::ALL {
            self.refused_handshakes
                .get_or_create_owned(&[("reason", refusal.name())]);
        }
        for direction in ["upload", "download"] {
            for outcome in ["complete", "failed", "cancelled"] {
                self.files
                    .ended
                    .get_or_create_owned(&[("direction", direction), ("outcome", outcome)]);
            }
        }
    }

    pub fn count_refused_handshake(&self, refusal: HandshakeRefusal) {
        self.refused_handshakes
            .get_or_create(&[("reason", refusal.name())])
            .inc();
    }

    /// Returns the counters for the broker of `account`.
    pub fn broker_counters(&self, account: &str) -> BrokerCounters {
        let labels = [("account", account.to_owned())];
        let families = &self.broker;
        BrokerCounters {
            hits: families.hits.get_or_create_owned(&labels),
            misses: families.misses.get_or_create_owned(&labels),
            renewals: families.renewals.get_or_create_owned(&labels),
            replays: families.replays.get_or_create_owned(&labels),
            lookups: families.lookups.get_or_create_owned(&labels),
            logins: families.logins.get_or_create_owned(&labels),
            links: families.links.get_or_create_owned(&labels),
        }
    }

    /// Counts the finished request that `exchange` describes, and records its latency. An error of
    /// the proxy's own is also counted in `errors`.
    pub fn record(&self, exchange: &Exchange) {
        let labels = RequestLabels {
            client: exchange.client.unwrap_or(&self.missing_label).clone(),
            route: exchange.route.unwrap_or(&self.missing_label).clone(),
            token: exchange.token,
            status: exchange.status,
        };
        let series = self.series.get(&labels).unwrap_or_else(|| {
            let new_series = RequestSeries {
                count: self.requests.get_or_create_owned(&labels),
                latency: self.latency.get_or_create_owned(&labels),
            };
            // `downgrade` turns the write guard into a read guard, which is what `get` returns.
            self.series.entry(labels).or_insert(new_series).downgrade()
        });
        series.count.inc();
        series.latency.observe(exchange.elapsed.as_secs_f64());
        if let Some(reason) = exchange.reason {
            self.errors
                .get_or_create(&[("reason", reason.name())])
                .inc();
        }
    }

    /// Sets `replies` to the sums of `requests` for each class of status.
    ///
    /// Alerts use `replies`, because its four series exist from the first scrape. A series of
    /// `requests` appears only with its first request, and Prometheus does not see that request as
    /// an increase.
    fn sum_up_replies(&self) {
        for (first_digit, class) in [(2, "2xx"), (3, "3xx"), (4, "4xx"), (5, "5xx")] {
            let sum = self
                .series
                .iter()
                .filter(|series| series.key().status / 100 == first_digit)
                .map(|series| series.count.get())
                .sum();
            let counter = self.replies.get_or_create(&[("class", class)]);
            // The counter is only ever raised. Otherwise a concurrent scrape with an older sum
            // could lower the counter.
            counter.inner().fetch_max(sum, Relaxed);
        }
    }

    /// Returns all metrics in the OpenMetrics text format.
    pub fn encode(&self) -> String {
        self.sum_up_replies();
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("writing to a String cannot fail");
        text
    }
}
