//! Applies a confined client's scope to the ids in a call's query and body.
//!
//! The `authorize` layer has already checked the ids in the path.

use super::layer::{Next, Pending};
use super::messages::{Outgoing, Unconcealed};
use super::policy::out_of_scope;
use crate::failure::{Failure, Reason};
use crate::masv::{Accepts, NamedId};

/// Refuses a call whose query or body names an id outside the client's scope.
pub fn check_named_ids(
    call: Outgoing,
    next: &Next<Outgoing, Unconcealed>,
) -> Result<Pending<Unconcealed>, Failure> {
    let is_confined = call.caller.scope.is_some();
    // Calls that accept a write token, such as the calls of an upload, are not checked for ids.
    // They name nothing outside their package, and their bodies can be too large to hold in memory.
    let accepts_write_token = call.plan.takes.contains(&Accepts::Write);
    if !is_confined || accepts_write_token {
        return Ok(next.run(call));
    }
    let mut named_ids = NamedId::in_query(call.head.uri.query().unwrap_or_default());
    named_ids.extend(ids_in_body(&call)?);
    let caller = call.caller.clone();
    let next = next.clone();
    Ok(Box::pin(async move {
        for NamedId { kind, id } in named_ids {
            // `check_access` can be told a transfer's package, but only the id is known here.
            let package_of_transfer = None;
            if let Err(mut failure) = caller.check_access(kind, &id, package_of_transfer).await {
                if failure.reason == Reason::OutOfScope {
                    failure.detail += " The id is in the call's body or query.";
                }
                return Err(failure);
            }
        }
        next.run(call).await
    }))
}

/// Returns the ids in the call's body. Refuses a body that cannot be checked, because MASV might
/// still find an id in that body.
fn ids_in_body(call: &Outgoing) -> Result<Vec<NamedId>, Failure> {
    let client = &call.caller.client;
    if !call.payload.is_fully_buffered() {
        let fault = "The ids in a body of this size cannot be checked. Send at most 1 MiB";
        return Err(out_of_scope(client, fault));
    }
    let whole_body = call.payload.buffered_bytes();
    NamedId::in_body(whole_body).map_err(|_| {
        out_of_scope(
            client,
            "The ids in this body cannot be checked, because it is not valid JSON. Send plain \
             JSON in UTF-8",
        )
    })
}
