//! Decides whether a request is let in. The layer `identify` finds the request's client, and the
//! layer `guard` then checks the request itself.

use http::{Method, Request};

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
/// to the call itself. Neither does a look at an upload's progress, which a progress bar repeats
/// for hours.
pub fn guard(identified: Identified, next: &Next<Admitted>) -> Result<Pending, Failure> {
    let Identified { caller, logged } = identified;
    let Logged {
        gateway,
        entry,
        request,
    } = logged;
    gateway.guard.check(&request, &entry.peer)?;
    if !is_preflight(&request) && !asks_for_progress(&request) {
        caller.check_rate()?;
    }
    Ok(next.run(Admitted {
        gateway,
        entry: Some(entry),
        caller,
        request,
    }))
}

/// Returns whether the request reads a delivery without its list of files.
fn asks_for_progress<Body>(request: &Request<Body>) -> bool {
    let uri = request.uri();
    uri.path().starts_with("/files/deliveries/")
        && uri.query().is_none()
        && request.method() == Method::GET
}
