//! The admin endpoints: probes, metrics and the status page. None of them calls MASV.

mod page;
mod readiness;
mod routes;
mod status;

pub use readiness::Readiness;
pub use routes::router;
