//! Carries a request from a client to MASV, and the reply back.
//!
//! Start at `stack.rs`, which lists the layers in order. `token_broker.rs` is the layer that adds
//! the token. The layers read their settings and state from the [`Gateway`].
//!
//! These terms are used throughout:
//!
//! - A *client* is an entry in the settings that says who may call and what they may do. A
//!   [`Caller`] is a client together with its running state.
//! - A client is *confined* if it may reach only certain teams and portals, which are its *scope*.
//! - The *route table* says which token each of MASV's paths takes, and where a reply has tokens.
//! - A *handle* is the harmless text that replaces a token in a reply. A client may send the handle
//!   back in place of the token.
//! - A *blueprint* is a pre-signed request to storage, which MASV hands out.
//! - The *file endpoints* are the proxy's own endpoints under `/files/`. They call MASV on behalf
//!   of a client.

mod access_log;
mod access_watch;
mod admission;
mod audit;
mod authorize;
mod caller;
mod callers;
mod conceal;
mod cors;
mod error_page;
mod gateway;
mod grants;
mod guard;
pub mod intercept;
mod interception;
mod layer;
mod log_entry;
mod log_text;
mod messages;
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

pub use access_watch::{AccessWatch, is_revocation};
pub use caller::Caller;
pub use callers::{Callers, check_local};
pub use gateway::{Gateway, Resources};
pub use log_entry::LogEntry;
pub use messages::Received;
pub use peer::{Peer, PeerSocket};
pub use plan::OnBehalf;
pub use policy::{CallPermit, not_in_scope, reword_if_segment_is_empty};
pub use stack::{ApiService, Stack, stack};
