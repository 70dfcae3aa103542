//! The layer that finds a call's route and applies the client's roles and scope.

use std::sync::Arc;

use axum::response::Response;
use futures_util::TryFutureExt;

use super::caller::Caller;
use super::empty_segment::blame_empty_segment;
use super::layer::{Admitted, Authorized, Next, Pending};
use super::plan::Plan;
use super::policy::{Permit, not_in_scope};
use crate::broker::Access;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, CREDENTIAL_HEADERS, Effect, Handle, Owner, Redact, Route};

pub fn authorize(admitted: Admitted, next: &Next<Authorized>) -> Result<Pending, Failure> {
    let entry = admitted.entry.clone();
    let reply = judge_and_pass_on(admitted, next.clone());
    Ok(Box::pin(reply.map_err(|failure| match entry {
        Some(entry) => blame_empty_segment(entry.path(), failure),
        None => failure,
    })))
}

async fn judge_and_pass_on(
    admitted: Admitted,
    next: Next<Authorized>,
) -> Result<Response, Failure> {
    let Admitted {
        entry,
        caller,
        request,
        ..
    } = &admitted;
    let method = request.method();
    let headers = request.headers();
    let path = ApiPath::parse(request.uri().path())?;
    let route = caller.table.find(method, &path.normal);
    entry
        .iter()
        .for_each(|entry| entry.note(|fields| fields.route = Some(route.row.template.clone())));
    let Permit {
        role,
        literal_route,
        ..
    } = Permit::decide(&caller.client, &caller.table, method, &path, &route)?;

    let echoed = || {
        CREDENTIAL_HEADERS
            .iter()
            .find_map(|name| Handle::parse(headers.get(name)?.to_str().ok()?))
    };
    let mut plan = Plan::new(&route, echoed, role);
    if entry.is_none() {
        plan.on_behalf = request.extensions().get().cloned();
    }
    match (plan.effect, &path.normal[..]) {
        (Some(Effect::OpensLink), [.., link]) => plan.link = Some(link.to_string()),
        // A storage gateway's ids are whole paths.
        (Some(Effect::GrantsFile), [_, _, _, file @ .., _]) => plan.file = Some(file.join("/")),
        _ => {}
    }
    if caller.scope.is_some() {
        plan.only_link = Box::pin(check_scope(caller, &route, &plan)).await?;
    }
    if let Some(other) = literal_route {
        caller.check_creator(role, other.ids.package).await?;
        let has_dots = path.literal.iter().flatten().any(|segment| segment == "..");
        plan.is_certain = std::ptr::eq(other.row, route.row) || (!other.known && !has_dots);
        if !plan.is_certain && role.is_narrow() {
            plan.redact = Redact::max(plan.redact, other.row.redact);
        }
    }
    caller.check_creator(role, plan.package.as_deref()).await?;
    next.run(Authorized {
        plan: Arc::new(plan),
        admitted,
    })
    .await
}

/// Each id that the call names must be in scope. Returns whether only the client's own link may serve the call.
async fn check_scope(caller: &Caller, route: &Route<'_>, plan: &Plan) -> Result<bool, Failure> {
    let is_named = match route.row.owner {
        Some(Owner::Public) => true,
        Some(Owner::Package) => plan.package.is_some(),
        Some(Owner::Transfer) => plan.transfer.is_some(),
        Some(owner) if let Some(id) = route.ids.first => {
            caller.access(owner, &id.into(), None).await.map(|_| true)?
        }
        _ => false,
    };
    if !is_named {
        return Err(not_in_scope(
            &caller.client,
            route.row.owner.unwrap_or(Owner::Public),
        ));
    }
    let mut only_link = false;
    for (owner, id, package) in [
        (Owner::Package, &plan.package, None),
        (Owner::Transfer, &plan.transfer, plan.package.as_ref()),
    ] {
        let Some(id) = id else { continue };
        let access = caller.access(owner, id, package).await;
        only_link |= access.map_err(|refusal| with_hint_of_loss(refusal, plan))? == Access::ByLink;
    }
    Ok(only_link)
}

/// Only the store shows that a client has created a package on another account's portal, or opened a link.
fn with_hint_of_loss(mut refusal: Failure, plan: &Plan) -> Failure {
    if plan.has_handle && refusal.reason == Reason::OutOfScope {
        refusal.detail += " If the proxy gave this client the handle, the proxy's state has been lost, or the client \
                           has been renamed.";
    }
    refusal
}
