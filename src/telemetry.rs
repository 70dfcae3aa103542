//! What the proxy tells its operator: the log, the access log, the audit log, metrics and recent activity.

mod activity;
mod audit;
mod exchange;
mod metrics;
mod sink;
mod traffic;

use std::sync::OnceLock;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use crate::config::{LogFormat, LogLevel};
pub use activity::{Activity, Recent, Seen};
pub use audit::{AuditEvent, AuditLine, AuditLog, Outcome, TransferKind};
pub use exchange::{ByteCounts, Exchange, Trouble};
pub use metrics::{BrokerCounters, FileMetrics, HandshakeRefusal, Metrics, UsageMetrics};
pub use sink::write_plain_line;
pub use traffic::{Counts, INTERVAL, INTERVALS};

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

/// Returns `None` until logging has started.
pub fn log_format() -> Option<LogFormat> {
    FORMAT.get().copied()
}

/// Only the first call counts. Only this crate's events are logged: at their finer levels, HTTP libraries print headers.
pub fn start_logging(format: LogFormat, level: LogLevel) {
    if FORMAT.set(format).is_err() {
        return;
    }
    if format == LogFormat::Json {
        std::panic::set_hook(Box::new(|panic| {
            tracing::error!("{panic}");
            sink::flush();
        }));
    }
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
        LogLevel::Trace => Level::TRACE,
    };
    let layer = fmt::layer().with_writer(|| sink::Writer).with_target(false);
    let layer = match format {
        LogFormat::Text => layer.boxed(),
        LogFormat::Json => layer
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed(),
    };
    sink::start();
    let targets = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), level)
        .with_target(exchange::ACCESS_LOG, Level::INFO);
    tracing_subscriber::registry()
        .with(layer)
        .with(targets)
        .init();
}

/// Writes the lines that are still waiting. The audit log comes first, since its failures go to the other log.
pub fn flush() {
    audit::flush();
    sink::flush();
}
