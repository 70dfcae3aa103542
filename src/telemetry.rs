//! Tells the operator what the proxy does, through the log, the access log, the audit log, the
//! metrics and the recent activity on the status page.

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
pub use activity::{Activity, RecentActivity, RecentRequest};
pub use audit::{AuditEvent, AuditLine, AuditLog, Outcome, TransferKind};
pub use exchange::{ByteCounts, CLIENT_HUNG_UP, Exchange, FailureFields};
pub use metrics::{BrokerCounters, FileMetrics, HandshakeRefusal, Metrics, UsageMetrics};
pub use sink::write_plain_line;
pub use traffic::{HISTORY_INTERVAL, HISTORY_LENGTH, RequestCounts};

/// Marks the warning about a failed upload or download.
pub const TRANSFER_LOG: &str = concat!(env!("CARGO_CRATE_NAME"), "::transfer");

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

/// Returns the format of the log, or `None` if logging has not started.
pub fn log_format() -> Option<LogFormat> {
    FORMAT.get().copied()
}

/// Starts logging to standard error. Any later call does nothing.
///
/// Only this crate's events are logged, because HTTP libraries log headers, which can hold secrets,
/// at the debug and trace levels.
pub fn start_logging(format: LogFormat, level: LogLevel) {
    start(format, level, Targets::new());
}

/// Starts logging warnings for the proxy inside a command such as `send`. Failed transfers are left
/// out, because the command retries them, and reports the last failure in its own words.
pub fn start_logging_in_command(format: LogFormat) {
    let targets = Targets::new().with_target(TRANSFER_LOG, Level::ERROR);
    start(format, LogLevel::Warn, targets);
}

/// Starts logging. `targets` holds the kinds of event that have a level of their own.
fn start(format: LogFormat, level: LogLevel, targets: Targets) {
    if FORMAT.set(format).is_err() {
        return;
    }
    // A JSON log gets a panic as an event, because Rust's usual panic message is not JSON. The
    // panic may end the process, so the event is flushed at once.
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
    // The sink is a thread that writes the queued lines to standard error.
    sink::start();
    // The access log has a fixed level, so that it cannot be silenced by `level`.
    let targets = targets
        .with_target(env!("CARGO_CRATE_NAME"), level)
        .with_target(exchange::ACCESS_LOG, Level::INFO);
    tracing_subscriber::registry()
        .with(layer)
        .with(targets)
        .init();
}

/// Writes the lines that are still waiting for the audit log and for the ordinary log. The audit
/// log is flushed first, because its failures are reported in the ordinary log.
pub fn flush() {
    audit::flush();
    sink::flush();
}
