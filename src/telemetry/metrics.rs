//! Prometheus metrics. Labels come from the settings and the route table, never from a request.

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

const LATENCY_BUCKETS: [f64; 10] = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RequestLabels {
    client: Arc<str>,
    route: Arc<str>,
    token: &'static str,
    status: u16,
}

/// Why a TLS handshake with a caller has failed.
#[derive(Clone, Copy)]
pub enum HandshakeRefusal {
    NoCertificate,
    ExpiredCertificate,
    UnknownCa,
    BadCertificate,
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

type Labels<const N: usize, Value = String> = [(&'static str, Value); N];
type ByAccount<M> = Family<Labels<1>, M>;

pub struct Metrics {
    registry: Registry,
    none: Arc<str>,
    requests: Family<RequestLabels, Counter>,
    latency: Family<RequestLabels, Histogram>,
    /// The members of both families, since one quick look-up beats two slow ones.
    series: DashMap<RequestLabels, (Counter, Histogram), quick_cache::DefaultHashBuilder>,
    errors: Family<Labels<1, &'static str>, Counter>,
    refused_handshakes: Family<Labels<1, &'static str>, Counter>,
    broker: [ByAccount<Counter>; 7],
    pub files: FileMetrics,
    pub usage: UsageMetrics,
    pub audit_errors: Counter,
    // The rest is set when the metrics are read.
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

/// One account's counters, looked up once so that a request need not.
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

#[derive(Clone)]
pub struct FileMetrics {
    pub bytes: Family<Labels<1, &'static str>, Counter>,
    pub ended: Family<Labels<2, &'static str>, Counter>,
    pub active: Family<Labels<1, &'static str>, Gauge>,
    pub retries: Counter,
    pub buffered: Gauge,
}

#[derive(Clone, Default)]
pub struct UsageMetrics {
    pub bytes: Family<Labels<2>, Counter>,
    // These are set when the metrics are read.
    pub quota: Family<Labels<1>, Gauge>,
    pub quota_used: Family<Labels<1>, Gauge>,
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub fn new() -> Self {
        let mut registry = Registry::with_prefix("masv_proxy");
        let latency =
            Family::new_with_constructor((|| Histogram::new(LATENCY_BUCKETS)) as fn() -> Histogram);
        registry.register(
            "request_duration_seconds",
            "Time until the reply's headers were ready",
            latency.clone(),
        );
        let to = &mut registry;
        let build: Family<Labels<1, &str>, Gauge> =
            add(to, "build_info", "1, with the proxy's version");
        build
            .get_or_create(&[("version", env!("CARGO_PKG_VERSION"))])
            .set(1);
        let metrics = Self {
            settings_info: add(
                to,
                "settings_info",
                "1, with a hash of the settings without their secrets",
            ),
            refused_handshakes: add(
                to,
                "tls_handshakes_refused",
                "TLS handshakes with callers that have failed",
            ),
            replies: add(
                to,
                "replies",
                "Requests answered, by the first digit of the status",
            ),
            client_certificate_expiry: add(
                to,
                "client_certificate_expiry_timestamp_seconds",
                "When the certificate that a client last presented expires",
            ),
            none: "-".into(),
            requests: add(to, "requests", "Requests answered"),
            latency,
            series: DashMap::default(),
            errors: add(
                to,
                "errors",
                "Requests answered with an error of the proxy's own",
            ),
            broker: [
                ("cache_hits", "Requests whose credential was at hand"),
                ("cache_misses", "Requests that waited for a token"),
                (
                    "renewals",
                    "Tokens that were obtained in place of an earlier one",
                ),
                (
                    "replays",
                    "Requests sent again after MASV refused their token",
                ),
                (
                    "lookups",
                    "Calls to MASV in search of a package or transfer",
                ),
                ("logins", "Attempts to sign in with the password"),
                ("links_created", "Download links that the proxy created"),
            ]
            .map(|(name, help)| add(to, name, help)),
            files: FileMetrics {
                bytes: add(
                    to,
                    "file_bytes",
                    "Bytes that clients uploaded or downloaded",
                ),
                ended: add(
                    to,
                    "file_transfers",
                    "Uploads and downloads that have ended",
                ),
                active: add(
                    to,
                    "file_transfers_active",
                    "Uploads and downloads under way",
                ),
                retries: add(
                    to,
                    "file_retries",
                    "Steps of a transfer that were tried again",
                ),
                buffered: add(
                    to,
                    "file_buffer_bytes",
                    "The part of files.memory that is in use",
                ),
            },
            usage: UsageMetrics {
                bytes: add(
                    to,
                    "usage_bytes",
                    "Bytes that a client has spent through this process",
                ),
                quota: add(to, "download_quota_bytes", "A client's download_quota"),
                quota_used: add(
                    to,
                    "download_quota_used_bytes",
                    "What all replicas have spent of it",
                ),
            },
            audit_errors: add(
                to,
                "audit_errors",
                "Lines that could not be written to the audit log",
            ),
            cached_tokens: add(to, "cached_tokens", "Tokens in the cache"),
            user_token_seconds_left: add(
                to,
                "user_token_seconds_left",
                "Life left in the user token",
            ),
            credential_working: add(
                to,
                "credential_working",
                "0 while MASV rejects the account's credential, else 1",
            ),
            ready: add(to, "ready", "1 while readyz answers 200"),
            store_errors: add(to, "store_errors", "Failed operations on the store"),
            store_pending: add(
                to,
                "store_pending_writes",
                "Changes that are in memory only",
            ),
            certificate_expiry: add(
                to,
                "certificate_expiry_timestamp_seconds",
                "When a certificate expires",
            ),
            settings_current: add(
                to,
                "settings_current",
                "0 while the last reload has failed, else 1",
            ),
            registry,
        };
        metrics.start_counters_at_zero();
        metrics
    }

    /// Prometheus sees no increase in a series that first appears with a value, so an alert would miss those events.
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

    pub fn broker_counters(&self, account: &str) -> BrokerCounters {
        let [hits, misses, renewals, replays, lookups, logins, links] = self
            .broker
            .each_ref()
            .map(|family| family.get_or_create_owned(&[("account", account.to_owned())]));
        BrokerCounters {
            hits,
            misses,
            renewals,
            replays,
            lookups,
            logins,
            links,
        }
    }

    pub fn record(&self, exchange: &Exchange) {
        let labels = RequestLabels {
            client: exchange
                .client
                .map_or(&self.none, |(client, _)| client)
                .clone(),
            route: exchange.route.unwrap_or(&self.none).clone(),
            token: exchange.token,
            status: exchange.status,
        };
        let series = self.series.get(&labels).unwrap_or_else(|| {
            let members = (
                self.requests.get_or_create_owned(&labels),
                self.latency.get_or_create_owned(&labels),
            );
            self.series.entry(labels).or_insert(members).downgrade()
        });
        series.0.inc();
        series.1.observe(exchange.elapsed.as_secs_f64());
        if let Some(reason) = exchange.reason {
            self.errors
                .get_or_create(&[("reason", reason.name())])
                .inc();
        }
    }

    /// `requests` cannot start at zero, since its labels are not known in advance. These sums of it can.
    fn sum_up_replies(&self) {
        for (digit, class) in [(2, "2xx"), (3, "3xx"), (4, "4xx"), (5, "5xx")] {
            let of_class = self
                .series
                .iter()
                .filter(|series| series.key().status / 100 == digit);
            let sum = of_class.map(|series| series.0.get()).sum();
            self.replies
                .get_or_create(&[("class", class)])
                .inner()
                .fetch_max(sum, Relaxed);
        }
    }

    pub fn encode(&self) -> String {
        self.sum_up_replies();
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .expect("writing to a String cannot fail");
        text
    }
}
