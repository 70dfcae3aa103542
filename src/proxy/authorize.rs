//! Finds a call's route, and checks the call against the client's roles and scope.
//!
//! A path with dot segments, empty segments or escapes has two *readings*. The normal reading of
//! `/a/../b` is `/b`, whereas its literal reading keeps all three segments. MASV might take either
//! reading, so the client must be allowed the routes of both.

use std::sync::Arc;

use axum::response::Response;
use futures_util::TryFutureExt;
use http::HeaderMap;

use super::caller::Caller;
use super::layer::{Next, Pending};
use super::messages::{Admitted, Authorized};
use super::plan::Plan;
use super::policy::{CallPermit, not_in_scope, reword_if_segment_is_empty};
use crate::broker::Access;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, CREDENTIAL_HEADERS, Effect, Handle, Redact, ResourceKind, Route};

/// Refuses a call that the client may not make, and passes any other call on with its [`Plan`].
pub fn authorize(admitted: Admitted, next: &Next<Authorized>) -> Result<Pending, Failure> {
    let entry = admitted.entry.clone();
    let reply = check_and_pass_on(admitted, next.clone());
    Ok(Box::pin(reply.map_err(|failure| match entry {
        // If the path has an empty segment, as in `/teams//packages`, a refusal points that out.
        Some(entry) => reword_if_segment_is_empty(entry.path(), failure),
        // A call with no log entry comes from a file endpoint, which has built the path itself.
        None => failure,
    })))
}

/// Checks the client's roles, its scope and who created the package. Then passes the call on with
/// its plan.
async fn check_and_pass_on(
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
    if let Some(entry) = entry {
        entry.note(|fields| fields.route = Some(route.row.template.clone()));
    }
    let CallPermit {
        role,
        literal_route,
        ..
    } = CallPermit::decide(&caller.client, &caller.table, method, &path, &route)?;

    let mut plan = Plan::new(&route, || handle_in(headers), role);
    let is_from_file_endpoint = entry.is_none();
    if is_from_file_endpoint {
        // The endpoint attaches the facts that the audit log would otherwise take from the log
        // entry.
        plan.on_behalf = request.extensions().get().cloned();
    }
    add_link_or_file_id(&mut plan, &path);
    if caller.scope.is_some() {
        // Only confined clients need this large future. Boxing keeps it out of the future that
        // every call allocates.
        let access = Box::pin(check_scope(caller, &route, &plan)).await?;
        plan.access = access;
    }
    // A client under the role `upload` may reach only the packages that it has created.
    // `check_creator` checks that for each reading. `literal_route` is `None` if there is only one.
    if let Some(literal_route) = literal_route {
        caller
            .check_creator(role, literal_route.ids.package)
            .await?;
        plan.is_route_certain = is_route_certain(&path, &route, &literal_route);
        // If MASV might answer for either route, the reply is redacted by the stricter route's
        // rule. Fields are hidden only from the narrow roles, which are all roles but `manage` and
        // `admin`.
        if !plan.is_route_certain && role.is_narrow() {
            plan.redact = Redact::max(plan.redact, literal_route.row.redact);
        }
    }
    caller.check_creator(role, plan.package.as_deref()).await?;
    next.run(Authorized {
        plan: Arc::new(plan),
        admitted,
    })
    .await
}

/// Returns the handle that the client has sent in place of a token, if there is a handle.
fn handle_in(headers: &HeaderMap) -> Option<Handle<'_>> {
    CREDENTIAL_HEADERS.iter().find_map(|name| {
        let value = headers.get(name)?.to_str().ok()?;
        Handle::parse(value)
    })
}

/// Copies the id of the link that the call opens, or of the file that it downloads, into `plan`.
fn add_link_or_file_id(plan: &mut Plan, path: &ApiPath) {
    match (plan.effect, &path.normal[..]) {
        (Some(Effect::OpensLink), [.., link]) => plan.link = Some(link.to_string()),
        // The path is `packages/<id>/files/<file>/download`. The id can span several segments. A
        // file on a storage gateway (a kind of cloud connection) has an id such as `clips/a.mov`.
        (Some(Effect::GrantsFile), [_, _, _, file @ .., _]) => plan.file = Some(file.join("/")),
        _ => {}
    }
}

/// Returns whether the reply to a path with two readings can be trusted to belong to `route`, which
/// is the route of the normal reading.
///
/// The reply can be trusted if both readings match the same row of the route table. It can also be
/// trusted if the table does not list the literal reading, unless a `..` segment could lead MASV
/// elsewhere.
fn is_route_certain(path: &ApiPath, route: &Route, literal_route: &Route) -> bool {
    let is_same_row = std::ptr::eq(literal_route.row, route.row);
    let has_parent_segment = path.literal.iter().flatten().any(|segment| segment == "..");
    is_same_row || (!literal_route.is_listed && !has_parent_segment)
}

/// Refuses a confined client's call unless every id in its path or handle is within the client's
/// reach.
///
/// Returns [`Access::ByLink`] if the client reaches the package or the transfer only through a link
/// that it has opened.
async fn check_scope(caller: &Caller, route: &Route<'_>, plan: &Plan) -> Result<Access, Failure> {
    // Only the check of a transfer takes the id of a parent package.
    let no_parent_package = None;

    // The route's *owner* is the kind of thing that the call is about, such as a team or a package.
    // A call that gives no id for its owner is refused, because it could be about anything in the
    // account.
    let names_its_owner = match route.row.owner {
        // A public call reveals nothing of the account, and so needs no id.
        Some(ResourceKind::Public) => true,
        // The ids of packages and transfers are checked further down.
        Some(ResourceKind::Package) => plan.package.is_some(),
        Some(ResourceKind::Transfer) => plan.transfer.is_some(),
        // Any other owner is named by the path's first id. `?` refuses an id outside the scope.
        Some(owner) if let Some(id) = route.ids.first => {
            caller
                .check_access(owner, &id.into(), no_parent_package)
                .await?;
            true
        }
        // The route has no owner, or the path has no id.
        _ => false,
    };
    if !names_its_owner {
        // `owner` only chooses the noun in the message, so `Public` can stand in for a missing
        // owner.
        let owner = route.row.owner.unwrap_or(ResourceKind::Public);
        return Err(not_in_scope(&caller.client, owner));
    }

    let with_hint = |refusal| with_hint_of_lost_state(refusal, plan);
    let mut access = Access::InScope;
    if let Some(package) = &plan.package {
        let outcome = caller
            .check_access(ResourceKind::Package, package, no_parent_package)
            .await;
        access = outcome.map_err(with_hint)?;
    }
    if let Some(transfer) = &plan.transfer {
        let outcome = caller
            .check_access(ResourceKind::Transfer, transfer, plan.package.as_ref())
            .await;
        if outcome.map_err(with_hint)? == Access::ByLink {
            access = Access::ByLink;
        }
    }
    Ok(access)
}

/// Appends a hint to an out-of-scope refusal if the client has sent a handle. The hint says that
/// the proxy may have lost its state.
///
/// A handle suggests that the client once had access, because it opened a link or created a package
/// on another account's portal. Only the store records those two events. If the record is lost, the
/// package seems to be out of scope.
fn with_hint_of_lost_state(mut refusal: Failure, plan: &Plan) -> Failure {
    if plan.client_sent_handle && refusal.reason == Reason::OutOfScope {
        refusal.detail += " If the proxy gave this client the handle, the proxy's state has \
                           been lost, or the client has been renamed.";
    }
    refusal
}
