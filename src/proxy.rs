//! The path of a request. `stack.rs` shows its layers in order, and each has a file of its own.

mod access_log;
mod authorize;
mod blueprints;
mod branch;
mod caller;
mod conceal;
mod cors;
mod error_page;
mod gateway;
mod guard;
mod identify;
mod intercept;
mod log_entry;
mod log_text;
mod peer;
mod plan;
mod policy;
mod redirects;
mod rewrite;
mod stack;
mod token_broker;

pub use caller::Caller;
pub use gateway::{Gateway, Parts};
pub use intercept::{Connect, Connected, Handover};
pub use log_entry::LogEntry;
pub use peer::Peer;
pub use policy::Permit;
pub use stack::{ApiService, Stack, api_service, stack};
