//! Delivers an upload exactly once, across crashes, lost replies, takeovers and store outages.
//!
//! A *delivery* is the work of getting one set of files to its recipients. A client can name a
//! delivery with an `Idempotency-Key` (the *key*). A later request with the same key (a *repeat*)
//! then continues the delivery instead of starting a second delivery. The store holds a *record* of
//! each delivery's stage, and a *journal* of its files and parts. In a *takeover*, a repeat
//! replaces the request that was working on the delivery.
//!
//! `machine` makes every decision about a stage, and `driver` carries the decisions out. `sweep`
//! runs the driver for deliveries that no request continues, and `resource` shows a delivery to its
//! client or cancels it. The other modules each do one job for the driver. Only the driver sets a
//! stage or deletes a package. `docs/architecture.md` has the diagram and the rules that must hold.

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
mod resource;
mod sweep;

pub use driver::{NOT_DELIVERED_YET, deliver};
pub use intake::Intake;
pub use receipt::Receipt;
pub use resource::{DeliveryState, delete_delivery, show_delivery, show_package_state};
pub use sweep::sweep_regularly;
