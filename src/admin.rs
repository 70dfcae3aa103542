//! Serves the admin endpoints: the health and readiness probes, the metrics and the status page. No
//! admin endpoint calls MASV.

mod chart;
mod gauges;
mod instance;
mod page;
mod readiness;
mod routes;
mod status;
mod transfers;

pub use instance::Instance;
pub use routes::router;
