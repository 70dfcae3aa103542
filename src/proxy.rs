//! The path of a request. `stack.rs` shows its layers in order, and each has a file of its own.

mod access_log;
mod audit;
mod authorize;
mod caller;
mod client_secrets;
mod conceal;
mod cors;
mod error_page;
mod gateway;
mod grants;
mod guard;
mod identify;
pub mod intercept;
mod layer;
mod log_entry;
mod log_text;
mod masv_error;
mod named_ids;
mod peer;
mod pending_audit;
mod plan;
mod policy;
mod redirects;
mod rewrite;
mod routers;
mod stack;
mod token_broker;

pub use caller::Caller;
pub use gateway::{Gateway, Resources};
pub use identify::{Callers, check_local};
pub use layer::Received;
pub use log_entry::LogEntry;
pub use peer::{Peer, PeerSocket};
pub use plan::OnBehalf;
pub use policy::{Permit, not_in_scope};
pub use stack::{ApiService, Stack, stack};
