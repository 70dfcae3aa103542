//! Delivering an upload exactly once, across crashes, lost replies, takeovers and store outages.
//!
//! `machine` holds every decision about a stage, and `driver` carries them out. The other modules each do one kind of
//! I/O for the driver, and none of them sets a stage or deletes a package. `docs/architecture.md` has the diagram and
//! the rules that must hold.

mod claims;
mod create;
mod driver;
mod intake;
mod lease;
mod links;
mod machine;
mod observe;
mod once;
mod receipt;
mod record;
mod sweep;

pub use driver::{NOT_DELIVERED_YET, deliver};
pub use intake::Intake;
pub use receipt::Receipt;
pub use sweep::sweep_regularly;
