//! The admin endpoints: probes, metrics and the status page. None of them calls MASV.

mod chart;
mod instance;
mod page;
mod readiness;
mod routes;
mod status;
mod transfers;

pub use instance::Instance;
pub use routes::router;
