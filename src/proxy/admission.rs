//! Decides whether a request is let in. The layer `identify` finds the request's client, and the
//! layer `guard` then checks the request itself.

use super::cors::is_preflight;
use super::layer::{Next, Pending};
use super::messages::{Admitted, Identified, Logged};
use crate::failure::Failure;

/// Finds the client that sent the request, and refuses a request that matches no client.
pub fn identify(logged: Logged, next: &Next<Identified>) -> Result<Pending, Failure> {
    let callers = &logged.gateway.callers;
    let caller = callers.identify(logged.request.headers(), &logged.entry)?;
    Ok(next.run(Identified { caller, logged }))
}

/// Refuses a request that is malformed or comes from a foreign web page, as
/// [`Guard`](super::guard::Guard) decides. Then applies the client's rate limit.
///
/// A CORS preflight does not count against the rate limit, because a browser sends it in addition
/// to the call itself.
pub fn guard(identified: Identified, next: &Next<Admitted>) -> Result<Pending, Failure> {
    let Identified { caller, logged } = identified;
    let Logged {
        gateway,
        entry,
        request,
    } = logged;
    gateway.guard.check(&request, &entry.peer)?;
    if !is_preflight(&request) {
        caller.check_rate()?;
    }
    Ok(next.run(Admitted {
        gateway,
        entry: Some(entry),
        caller,
        request,
    }))
}
