//! Whether a client may make a call, and which token the call then gets.

use std::borrow::Cow;

use http::Method;

use super::Caller;
use crate::broker::Need;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, Handle, Role, Route, Table, Takes};

/// An allowed call.
pub(super) struct Plan<'a> {
    pub route: Route<'a>,
    takes: &'a [Takes],
    pub package: Option<Cow<'a, str>>,
    pub transfer: Option<Cow<'a, str>>,
    /// False if MASV might have read the path as another route, whose reply must not be learned from.
    pub is_certain: bool,
    pub last_segment: &'a str,
}

impl Plan<'_> {
    pub fn need(&self, caller: &Caller, method: &Method) -> Need {
        Need {
            takes: self.takes.into(),
            package: self.package.as_deref().map(Into::into),
            transfer: self.transfer.as_deref().map(Into::into),
            client: caller.client.name.clone(),
            only_reads: method.is_safe(),
        }
    }
}

pub(super) async fn judge<'a>(
    caller: &Caller,
    table: &Table,
    method: &Method,
    path: &'a ApiPath<'_>,
    route: Route<'a>,
    echoed: Option<&'a str>,
) -> Result<Plan<'a>, Failure> {
    permit(caller, method, &path.normal, &route)?;
    let mut plan = select(route, echoed.and_then(Handle::parse), caller.client.role);
    plan.last_segment = path.normal.last().map_or("", |segment| segment);
    if let Some(segments) = &path.literal {
        let other = table.find(method, segments);
        permit(caller, method, segments, &other)?;
        check_creator(caller, other.ids.package).await?;
        plan.is_certain =
            std::ptr::eq(other.row, route.row) || !other.known && !segments.iter().any(|segment| segment == "..");
    }
    check_creator(caller, plan.package.as_deref()).await?;
    Ok(plan)
}

fn permit(caller: &Caller, method: &Method, segments: &[Cow<str>], route: &Route) -> Result<(), Failure> {
    let client = &caller.client;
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
    let pattern =
        if route.known { format!("{method} {}", route.row.pattern.path()) } else { format!("{method} <its path>") };
    Err(Reason::RoleForbids.because(format!(
        "The client {name:?} has the role {role}, which does not cover {what}. To allow it, give the caller a \
         [[clients]] entry with role = \"{needed}\", or with allow = [\"{pattern}\"]."
    )))
}

/// Where the table knows the route, it and the URL decide, and a handle only adds ids that the URL
/// lacks. On an unknown route the handle decides, but not for a narrow role, which it could widen.
fn select<'a>(route: Route<'a>, handle: Option<Handle<'a>>, role: Role) -> Plan<'a> {
    let (package, transfer) = (route.ids.package.map(Cow::from), route.ids.transfer.map(Cow::from));
    let mut plan = Plan { route, takes: &route.row.takes, package, transfer, is_certain: true, last_segment: "" };
    let Some(handle) = handle else {
        return plan;
    };
    let owned = |id: Option<&str>| id.map(|id| Cow::Owned(id.to_owned()));
    if !route.known && !role.is_narrow() {
        (plan.takes, plan.package, plan.transfer) = (handle.takes(), owned(handle.package()), owned(handle.transfer()));
    } else if route.row.needs_handle() || (plan.transfer.is_some() && plan.transfer.as_deref() == handle.transfer()) {
        plan.package = plan.package.or_else(|| owned(handle.package()));
        plan.transfer = plan.transfer.or_else(|| owned(handle.transfer()));
    }
    plan
}

/// `upload` reaches only the packages that the client created, whatever its `allow` list says.
pub(super) async fn check_creator(caller: &Caller, package: Option<&str>) -> Result<(), Failure> {
    let Some(package) = package.filter(|_| caller.client.role == Role::Upload) else {
        return Ok(());
    };
    if Box::pin(caller.broker.was_created_by(&caller.client.name, package)).await? {
        return Ok(());
    }
    Err(Reason::PackageNotOwned.because(format!(
        "The client {:?} has the role upload, which reaches only the packages that it created through the proxy. For \
         others it needs role = \"manage\" in its [[clients]] entry.",
        caller.client.name
    )))
}
