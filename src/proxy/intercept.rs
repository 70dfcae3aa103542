//! Serves clients whose `HTTPS_PROXY` variable points at this proxy.
//!
//! An *intercepted* name is a host name of MASV under which the proxy itself answers. After a
//! `CONNECT` to such a name, the connection is handed back to the proxy's server, which speaks TLS
//! on it. The requests inside that connection then pass through the whole stack. A request for any
//! other host is refused, or is relayed unread through a *tunnel*.
//!
//! `intercept/layer.rs` decides what happens to each request. The CA and its certificates are in
//! [`interception`](super::interception), whose public items are exported from here.

mod dial;
mod layer;
mod plain;
mod tunnel;

pub use super::interception::{BUNDLE, Interception, Reach, StoredCa, TRUST_STORE, export};
pub use layer::{AcceptedConnect, Connected, Handover};
pub(super) use layer::{intercept, is_absolute_form, is_for_another_host};
