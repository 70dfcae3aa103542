//! The layer that finds a call's route and applies the client's role. It adds the extension `Arc<Plan>`.

use std::borrow::Cow;
use std::sync::Arc;

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use http::Method;
use http::request::Parts;

use super::caller::Caller;
use super::log_entry::LogEntry;
use super::plan::Plan;
use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, CREDENTIAL_HEADERS, Effect, Handle, Redact, Role, Route};

pub async fn authorize(request: Request, next: Next) -> Result<Response, Failure> {
    let (mut head, body) = request.into_parts();
    let plan = judge(&head).await?;
    head.extensions.insert(Arc::new(plan));
    Ok(next.run(Request::from_parts(head, body)).await)
}

/// An unusual path has two readings, and the client must be allowed both.
pub async fn judge(request: &Parts) -> Result<Plan, Failure> {
    let (caller, method) = (Caller::of(&request.extensions), &request.method);
    let path = ApiPath::parse(request.uri.path())?;
    let route = caller.table.find(method, &path.normal);
    LogEntry::update(&request.extensions, |fields| fields.route = Some(route.row.template.clone()));
    permit(&caller.client, method, &path.normal, &route)?;

    let echoed = CREDENTIAL_HEADERS.iter().find_map(|name| Handle::parse(request.headers.get(name)?.to_str().ok()?));
    let mut plan = Plan::new(&route, echoed, caller.client.role.is_narrow());
    if plan.effect == Some(Effect::OpensLink) {
        plan.link = path.normal.last().map(|id| id.to_string());
    }
    if let Some(segments) = &path.literal {
        let other = caller.table.find(method, segments);
        permit(&caller.client, method, segments, &other)?;
        caller.check_creator(other.ids.package).await?;
        let has_dots = segments.iter().any(|segment| segment == "..");
        plan.is_certain = std::ptr::eq(other.row, route.row) || (!other.known && !has_dots);
        if !plan.is_certain && caller.client.role.is_narrow() {
            plan.redact = Redact::max(plan.redact, other.row.redact);
        }
    }
    caller.check_creator(plan.package.as_deref()).await?;
    Ok(plan)
}

fn permit(client: &Client, method: &Method, segments: &[Cow<str>], route: &Route) -> Result<(), Failure> {
    if let Some(pattern) = client.deny.iter().find(|pattern| pattern.matches(method, segments).is_some()) {
        return Err(Reason::DeniedByPattern.because(format!(
            "The client {:?} has \"{pattern}\" in its deny list. To allow the call, take that out of its [[clients]] \
             entry.",
            client.name
        )));
    }
    if client.role.may_call(route.row) || client.allow.iter().any(|pattern| pattern.matches(method, segments).is_some())
    {
        return Ok(());
    }
    // Another narrow role would take away what the client may do now.
    let needed =
        if route.row.role.is_narrow() && client.role != Role::ReadOnly { Role::Manage } else { route.row.role };
    let (name, role, needed) = (&client.name, client.role.name(), needed.name());
    let what = if route.row.role == Role::Admin { "account administration" } else { "this call" };
    let path = if route.known { route.row.pattern.path() } else { "<its path>" };
    Err(Reason::RoleForbids.because(format!(
        "The client {name:?} has the role {role}, which does not cover {what}. To allow it, give the caller a \
         [[clients]] entry with role = \"{needed}\", or with allow = [\"{method} {path}\"]."
    )))
}
