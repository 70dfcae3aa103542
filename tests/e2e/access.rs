//! Each client gets the rights that the settings give it, and no others.
//!
//! The modules follow the order in which the proxy asks its questions.
//!
//! | A test of | Goes in |
//! |---|---|
//! | Who gets in when the settings list no client, or hold a mistake | `admission` |
//! | Which client an address or a certificate belongs to | `identity` |
//! | `Host`, `Origin`, CORS and the rate limit | `guards` |
//! | Which routes one role may call | `roles` |
//! | A client that has several roles | `role_lists` |
//! | Which teams and portals a client may reach | `scopes` |
//! | Whose token a call may use | `isolation` |
//! | Which fields of a reply a role may see | `redaction` |

mod admission;
mod guards;
mod identity;
mod isolation;
mod redaction;
mod role_lists;
mod roles;
mod scopes;

use crate::support::*;

const ROLES: [&str; 5] = ["read-only", "download", "upload", "manage", "admin"];

/// Starts a proxy that has one client for each role. `more` is added to each client's settings.
async fn one_client_for_each_role(more: &str) -> (Sandbox, Proxy) {
    let settings = ROLES.map(|role| format!("role = {role:?}\n{more}"));
    let clients: Vec<_> = ROLES
        .into_iter()
        .zip(settings.iter().map(String::as_str))
        .collect();
    pair_with(|setup| setup.with_login().clients(&clients, "")).await
}
