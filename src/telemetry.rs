//! What the proxy tells its operator: the log, the access log, metrics and recent activity.

mod access;
mod activity;
mod metrics;
mod sink;

use std::sync::Arc;
use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use crate::config::{LogFormat, LogLevel};
use crate::failure::Reason;
pub use access::write_access_line;
pub use activity::{Activity, Seen};
pub use metrics::{BrokerCounters, Metrics, Series};
pub use sink::flush;

/// One request, as the access log, the metrics and the status page see it.
pub struct Exchange<'a> {
    pub time: std::time::SystemTime,
    /// `None` for a caller that is no client.
    pub client: Option<(&'a Arc<str>, &'a str)>,
    pub peer: &'a str,
    pub method: &'a str,
    /// Path and query, with secrets redacted.
    pub target: &'a str,
    pub template: Option<&'a Arc<str>>,
    pub token: &'static str,
    pub cache: &'static str,
    pub allowed: bool,
    pub reason: Option<Reason>,
    pub status: u16,
    pub elapsed: Duration,
    pub request_id: Option<&'a str>,
    pub traceparent: Option<&'a str>,
}

/// Only this crate's events are logged: at their finer levels, HTTP libraries print headers.
pub fn start_logging(format: LogFormat, level: LogLevel) {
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
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    sink::start();
    tracing_subscriber::registry().with(layer).with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level)).init();
}
