//! Defines the requests that pass down through the layers, and the reply that comes back up.
//!
//! The request types are listed in the order in which they occur. Each type holds what the layers
//! above have found out, so a wrong order of layers does not compile.

use std::sync::Arc;

use axum::extract::Request;
use http::Response;
use http::request::Parts;
use serde_json::{Map, Value};

use super::caller::Caller;
use super::gateway::Gateway;
use super::log_entry::LogEntry;
use super::peer::Peer;
use super::pending_audit::PendingAuditLine;
use super::plan::Plan;
use crate::broker::Learner;
use crate::masv::Credential;
use crate::upstream::{Payload, ReplyBody};

/// Holds a request as the server has read it.
pub struct Received {
    pub gateway: Arc<Gateway>,
    pub peer: Arc<Peer>,
    /// The request is boxed, because each layer would otherwise copy it.
    pub request: Box<Request>,
}

/// Holds a request that has an entry in the access log.
pub struct Logged {
    pub gateway: Arc<Gateway>,
    pub entry: Arc<LogEntry>,
    pub request: Box<Request>,
}

/// Holds a request whose client is known.
pub struct Identified {
    pub caller: Arc<Caller>,
    pub logged: Logged,
}

/// Holds a request that has passed the checks of `Host`, `Origin` and the rate limit. A call that a
/// file endpoint makes for such a request starts as an `Admitted` too.
pub struct Admitted {
    pub gateway: Arc<Gateway>,
    /// The log entry is `None` for a call that a file endpoint makes.
    pub entry: Option<Arc<LogEntry>>,
    pub caller: Arc<Caller>,
    pub request: Box<Request>,
}

/// Holds a call whose route the client's roles and scope allow.
pub struct Authorized {
    pub plan: Arc<Plan>,
    pub admitted: Admitted,
}

/// Holds a call that is ready for MASV, except that it has no credential yet.
pub struct Outgoing {
    /// The log entry is `None` for a call that the proxy makes on behalf of a client, as a file
    /// endpoint does.
    pub entry: Option<Arc<LogEntry>>,
    pub caller: Arc<Caller>,
    pub plan: Arc<Plan>,
    /// Holds the method, the URL and the headers.
    pub head: Arc<Parts>,
    /// Holds the body. A body that is not fully buffered is held as its first bytes and a stream of
    /// the rest.
    pub payload: Payload,
}

impl Outgoing {
    /// Returns whether the call carries a secret that belongs to the client, such as a portal's
    /// access code or a link's password.
    ///
    /// The proxy does not know where MASV expects an access code, so it searches the headers, the
    /// query and the body. In the body, only the top-level fields of a JSON object are searched.
    pub fn carries_client_secret(&self) -> bool {
        let query = self.head.uri.query().unwrap_or_default();
        let buffered_bytes = self.payload.buffered_bytes();
        // Bytes that are not a whole JSON object count as a body with no fields.
        let body: Map<String, Value> = serde_json::from_slice(buffered_bytes).unwrap_or_default();

        let is_in_headers = || {
            let mut headers = self.head.headers.iter();
            headers.any(|(name, value)| names_a_secret(name.as_str()) && !value.is_empty())
        };
        let is_in_query = || {
            form_urlencoded::parse(query.as_bytes())
                .any(|(name, value)| names_a_secret(&name) && !value.is_empty())
        };
        let is_in_body = || {
            body.iter()
                .any(|(name, value)| names_a_secret(name) && !value.is_null() && value != "")
        };
        is_in_headers() || is_in_query() || is_in_body()
    }
}

/// Returns whether the name of a header or a field suggests that its value is a secret.
fn names_a_secret(name: &str) -> bool {
    const ENDINGS: [&str; 5] = ["accesscode", "portalcode", "passcode", "password", "secret"];
    let name = name.to_ascii_lowercase().replace(['-', '_'], "");
    name == "code" || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// Holds a reply that may still contain tokens. The `conceal` layer replaces the tokens by handles,
/// and only that layer can turn the reply into a response for the client.
pub struct Unconcealed {
    pub response: Response<ReplyBody>,
    pub provenance: Provenance,
}

/// Tells the layers above how a reply was obtained.
#[derive(Default)]
pub struct Provenance {
    /// Holds the credential that the call was last sent with.
    pub credential: Option<Credential>,
    /// Holds the id of the transfer's package, if `credential` is a transfer's token. A handle for
    /// that token includes this id.
    pub transfer_parent: Option<Arc<str>>,
    /// Gives the reply's tokens to the broker. The `conceal` layer passes the learner each token
    /// that it finds where the route table expects a token. With `None`, nothing is learned from
    /// the reply.
    pub learner: Option<Box<Learner>>,
    /// Holds the unwritten audit line of a download or a cloud transfer. The line lacks the number
    /// of bytes, which only the `count_grants` layer further up knows.
    pub audit_line: Option<Box<PendingAuditLine>>,
}
