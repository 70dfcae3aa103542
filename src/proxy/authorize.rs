//! The layer that finds a call's route and applies the client's roles. It adds the extension `Arc<Plan>`.

use std::sync::Arc;

use axum::extract::Request;
use http::request::Parts;

use super::caller::Caller;
use super::log_entry::LogEntry;
use super::plan::Plan;
use super::policy::Permit;
use crate::failure::Failure;
use crate::masv::{ApiPath, CREDENTIAL_HEADERS, Effect, Handle, Redact};

pub async fn authorize(request: Request) -> Result<Request, Failure> {
    let (mut head, body) = request.into_parts();
    let plan = plan_for(&head).await?;
    head.extensions.insert(Arc::new(plan));
    Ok(Request::from_parts(head, body))
}

async fn plan_for(request: &Parts) -> Result<Plan, Failure> {
    let (caller, method) = (Caller::of(&request.extensions), &request.method);
    let path = ApiPath::parse(request.uri.path())?;
    let route = caller.table.find(method, &path.normal);
    LogEntry::update(&request.extensions, |fields| fields.route = Some(route.row.template.clone()));
    let Permit { role, literal_route, .. } = Permit::decide(&caller.client, &caller.table, method, &path, &route)?;

    let echoed = CREDENTIAL_HEADERS.iter().find_map(|name| Handle::parse(request.headers.get(name)?.to_str().ok()?));
    let mut plan = Plan::new(&route, echoed, role);
    if plan.effect == Some(Effect::OpensLink) {
        plan.link = path.normal.last().map(|id| id.to_string());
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
    Ok(plan)
}
