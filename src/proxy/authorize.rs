//! The layer that finds a call's route and applies the client's roles.

use std::sync::Arc;

use axum::response::Response;

use super::layer::{Admitted, Authorized, Next};
use super::plan::Plan;
use super::policy::Permit;
use crate::failure::Failure;
use crate::masv::{ApiPath, CREDENTIAL_HEADERS, Effect, Handle, Redact};

pub async fn authorize(admitted: Admitted, next: Next<Authorized>) -> Result<Response, Failure> {
    let Admitted { entry, caller, request, .. } = &admitted;
    let (method, headers, path) = (request.method(), request.headers(), ApiPath::parse(request.uri().path())?);
    let route = caller.table.find(method, &path.normal);
    entry.iter().for_each(|entry| entry.note(|fields| fields.route = Some(route.row.template.clone())));
    let Permit { role, literal_route, .. } = Permit::decide(&caller.client, &caller.table, method, &path, &route)?;

    let echoed = || CREDENTIAL_HEADERS.iter().find_map(|name| Handle::parse(headers.get(name)?.to_str().ok()?));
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
    next.run(Authorized { plan: Arc::new(plan), admitted }).await
}
