//! The layer that applies a client's scope to the ids in a call's query and body. `authorize` has checked the path.

use super::layer::{Next, Outgoing, Pending};
use super::policy::out_of_scope;
use super::token_broker::Unconcealed;
use crate::failure::{Failure, Reason};
use crate::masv::{Accepts, NamedId};

pub fn check_named_ids(
    call: Outgoing,
    next: &Next<Outgoing, Unconcealed>,
) -> Result<Pending<Unconcealed>, Failure> {
    // The calls of an upload name nothing outside their package, and their bodies can be too large to hold.
    if call.caller.scope.is_none() || call.plan.takes.contains(&Accepts::Write) {
        return Ok(next.run(call));
    }
    let mut named = NamedId::in_query(call.head.uri.query().unwrap_or_default());
    named.extend(ids_in_body(&call)?);
    let caller = call.caller.clone();
    let next = next.clone();
    Ok(Box::pin(async move {
        for NamedId { owner, id } in named {
            if let Err(mut failure) = caller.access(owner, &id, None).await {
                if failure.reason == Reason::OutOfScope {
                    failure.detail += " The id is in the call's body or query.";
                }
                return Err(failure);
            }
        }
        next.run(call).await
    }))
}

/// Refuses a body that cannot be searched, since MASV might still find an id in it.
fn ids_in_body(call: &Outgoing) -> Result<Vec<NamedId>, Failure> {
    let fault = if !call.payload.is_replayable() {
        "The ids in a body of this size cannot be checked. Send at most 1 MiB"
    } else if let Ok(named) = NamedId::in_body(call.payload.start()) {
        return Ok(named);
    } else {
        "The ids in this body cannot be checked, because it is not valid JSON. Send plain JSON in UTF-8"
    };
    Err(out_of_scope(&call.caller.client, fault))
}
