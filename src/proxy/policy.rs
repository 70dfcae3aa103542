//! Whether a client may make a call, and by which rule. It does no I/O, so `explain` uses it too.

use std::borrow::Cow;

use http::Method;

use super::identify::KEEP_THE_NAME_LOCAL;
use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, CallPattern, Owner, Role, Route, Table};

/// An allowed call.
pub struct Permit<'a> {
    /// The call is made under this role, and has its limits.
    pub role: Role,
    /// The `allow` pattern that lets the call through, if no role covers it.
    pub pattern: Option<&'a CallPattern>,
    /// The route of an unusual path as the most literal server would read it.
    pub literal_route: Option<Route<'a>>,
}

impl<'a> Permit<'a> {
    /// `route` is that of the normal reading. An unusual path has two readings, and the client must be allowed both.
    pub fn decide(
        client: &'a Client,
        table: &'a Table,
        method: &Method,
        path: &'a ApiPath,
        route: &Route,
    ) -> Result<Self, Failure> {
        let normal = Self::for_reading(client, method, &path.normal, route)?;
        let Some(segments) = &path.literal else {
            return Ok(normal);
        };
        let literal_route = table.find(method, segments);
        let literal = Self::for_reading(client, method, segments, &literal_route)?;
        // A package's token confines the call, however MASV reads the rest of the path. The account's does not.
        let is_confined_by_token = route.row.owner == Some(Owner::Package)
            && route.row.takes.iter().all(|takes| takes.is_package());
        let reads_alike =
            std::ptr::eq(literal_route.row, route.row) && literal_route.ids == route.ids;
        if client.is_confined() && !(is_confined_by_token && reads_alike) {
            return Err(out_of_scope(
                client,
                "This path can be read in two ways. Write it plainly",
            ));
        }
        let stricter = if literal.role == Role::Upload {
            literal
        } else {
            normal
        };
        Ok(Self {
            literal_route: Some(literal_route),
            ..stricter
        })
    }

    fn for_reading(
        client: &'a Client,
        method: &Method,
        segments: &[Cow<str>],
        route: &Route,
    ) -> Result<Self, Failure> {
        let matches = |pattern: &&CallPattern| pattern.matches(method, segments).is_some();
        if let Some(pattern) = client.deny.iter().find(matches) {
            return Err(Reason::DeniedByPattern.because(format!(
                "The client {:?} has \"{pattern}\" in its deny list. To allow the call, take that out of its \
                 [[clients]] entry.",
                client.name
            )));
        }
        if client.is_confined() && route.row.owner.is_none() {
            let remedy = if route.row.role == Role::Admin {
                "Use a client with no scope"
            } else {
                "If it is a team's, give its route an owner in [[routes]]"
            };
            return Err(out_of_scope(
                client,
                &format!("This call belongs to no team or portal. {remedy}"),
            ));
        }
        if let Some(role) = client.roles.choose(|role| route.row.is_open_to(role)) {
            return Ok(Self {
                role,
                pattern: None,
                literal_route: None,
            });
        }
        let pattern = client
            .allow
            .iter()
            .find(matches)
            .ok_or_else(|| role_forbids(client, method, route))?;
        Ok(Self {
            role: client.roles.for_allow_pattern(),
            pattern: Some(pattern),
            literal_route: None,
        })
    }
}

/// `fault` must not depend on whether an id exists.
pub(super) fn out_of_scope(client: &Client, fault: &str) -> Failure {
    Reason::OutOfScope.because(format!(
        "The client {:?} is confined to {}. {fault}.",
        client.name,
        client.describe_scope()
    ))
}

/// For an id that the client's scope does not hold.
pub fn not_in_scope(client: &Client, owner: Owner) -> Failure {
    let remedy = "Check the id, or change teams and portals in its [[clients]] entry";
    out_of_scope(
        client,
        &format!("That holds no such {}. {remedy}", owner.noun()),
    )
}

fn role_forbids(client: &Client, method: &Method, route: &Route) -> Failure {
    let needed = route.row.role;
    let roles = client.roles.names();
    let has = match roles[..] {
        [role] => format!("the role {role}, which does"),
        _ => format!("the roles {}, which do", roles.join(" and ")),
    };
    let what = if needed == Role::Admin {
        "account administration"
    } else {
        "this call"
    };
    let mut detail = format!(
        "The client {:?} has {has} not cover {what}. {}",
        client.name,
        advice(client, method, route)
    );
    if client.is_anyone_local() {
        detail = format!("{detail} {KEEP_THE_NAME_LOCAL}");
    }
    Reason::RoleForbids.because(detail)
}

/// Returns the settings that would allow the call, and take away nothing that the client may do now.
fn advice(client: &Client, method: &Method, route: &Route) -> String {
    let needed = route.row.role;
    // Under the role upload, the call would be refused again for any package that the client has not created.
    let stops_short = |role| role == Role::Upload && route.is_about_a_package();
    let manage = format!("role = {:?}", Role::Manage.name());
    let role = match client.roles.names()[..] {
        _ if stops_short(needed) => manage,
        _ if !needed.is_narrow() => format!("role = {:?}", needed.name()),
        [only] if only == Role::ReadOnly.name() && needed == Role::Download => {
            format!("role = {:?}", needed.name())
        }
        ref present => format!(
            "role = {:?} or {manage}",
            [present, &[needed.name()]].concat()
        ),
    };
    let path = if route.known {
        route.row.pattern.path()
    } else {
        "<its path>"
    };
    let pattern = format!("allow = [\"{method} {path}\"]");
    let entry = "To allow it, give the caller a [[clients]] entry with";
    if stops_short(client.roles.for_allow_pattern()) {
        format!("{entry} {role}. If only its own packages need the call, {pattern} will do.")
    } else {
        format!("{entry} {role}, or with {pattern}.")
    }
}
