//! Whether a call carries a secret of the client's own, such as a portal's access code or a link's password.

use http::request::Parts;
use serde_json::{Map, Value};

use crate::upstream::Payload;

/// How MASV takes a portal's access code is not known, so this looks in the headers, the query and the body.
pub(super) fn carries_secret(request: &Parts, payload: &Payload) -> bool {
    let is_secret = |name: &str| {
        let name = name.to_ascii_lowercase().replace(['-', '_'], "");
        name == "code"
            || ["accesscode", "portalcode", "passcode", "password", "secret"]
                .iter()
                .any(|end| name.ends_with(end))
    };
    let mut query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    let body: Map<String, Value> = serde_json::from_slice(payload.start()).unwrap_or_default();
    request
        .headers
        .iter()
        .any(|(name, value)| is_secret(name.as_str()) && !value.is_empty())
        || query.any(|(name, value)| is_secret(&name) && !value.is_empty())
        || body
            .iter()
            .any(|(name, value)| is_secret(name) && !value.is_null() && value != "")
}
