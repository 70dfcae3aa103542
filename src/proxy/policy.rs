//! Decides whether a client may make a call, and words the refusal if it may not.
//!
//! The module does no I/O, so the command `explain` uses it too.
//!
//! A path with dot segments, empty segments or escapes has two *readings*. The normal reading
//! decodes the path and resolves those segments, and the literal reading only splits at slashes. It
//! is not known which reading MASV takes.

use std::borrow::Cow;

use http::{Method, StatusCode};

use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, CallPattern, Owner, Role, Route, Table};

/// Is appended to any advice to list a client, for as long as the built-in client is in use.
pub(super) const KEEP_THE_NAME_LOCAL: &str = "\
    The first listed client replaces the built-in one, and stored uploads, links and keys belong \
    to a client's name. So list the callers on this machine with name = \"local\" and from = \
    [\"127.0.0.1\", \"::1\"].";

/// Says under which role, and by which rule, a call is allowed.
pub struct CallPermit<'a> {
    /// The call is made under this role, and has this role's limits.
    pub role: Role,
    /// Holds the `allow` pattern that lets the call through, if no role covers the call.
    pub pattern: Option<&'a CallPattern>,
    /// Holds the route of the literal reading, if the path has two readings.
    pub literal_route: Option<Route<'a>>,
}

impl<'a> CallPermit<'a> {
    /// Allows the call or returns the refusal. `route` is the route of the path's normal reading.
    /// If the path has two readings, the client must be allowed both.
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
        // A package's token reaches only that package, however MASV reads the rest of the path. The
        // account's token would reach everything.
        let is_confined_by_token = route.row.owner == Some(Owner::Package)
            && route.row.takes.iter().all(|token| token.is_package());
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

    /// Decides on one reading of the path. The client's `deny` list is applied first, then its
    /// scope, its roles and its `allow` list.
    fn for_reading(
        client: &'a Client,
        method: &Method,
        segments: &[Cow<str>],
        route: &Route,
    ) -> Result<Self, Failure> {
        let matches_call = |pattern: &&CallPattern| pattern.matches(method, segments).is_some();
        if let Some(pattern) = client.deny.iter().find(matches_call) {
            return Err(Reason::DeniedByPattern.because(format!(
                "The client {:?} has \"{pattern}\" in its deny list. To allow the call, take that \
                 out of its [[clients]] entry.",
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
            .find(matches_call)
            .ok_or_else(|| role_forbids(client, method, route))?;
        Ok(Self {
            role: client.roles.for_allow_pattern(),
            pattern: Some(pattern),
            literal_route: None,
        })
    }
}

/// Builds the refusal of a confined client's call. `fault` must not depend on whether an id exists,
/// or the client could probe for ids outside its scope.
pub(super) fn out_of_scope(client: &Client, fault: &str) -> Failure {
    Reason::OutOfScope.because(format!(
        "The client {:?} is confined to {}. {fault}.",
        client.name,
        client.describe_scope()
    ))
}

/// Builds the refusal for an id that is not in the client's scope.
pub fn not_in_scope(client: &Client, owner: Owner) -> Failure {
    let remedy = "Check the id, or change teams and portals in its [[clients]] entry";
    out_of_scope(
        client,
        &format!("That holds no such {}. {remedy}", owner.noun()),
    )
}

/// Builds the refusal for a call that none of the client's roles covers.
fn role_forbids(client: &Client, method: &Method, route: &Route) -> Failure {
    let needed = route.row.role;
    let roles = client.roles.names();
    let roles_phrase = match roles[..] {
        [role] => format!("the role {role}, which does"),
        _ => format!("the roles {}, which do", roles.join(" and ")),
    };
    let call_phrase = if needed == Role::Admin {
        "account administration"
    } else {
        "this call"
    };
    let mut detail = format!(
        "The client {:?} has {roles_phrase} not cover {call_phrase}. {}",
        client.name,
        advice(client, method, route)
    );
    if client.is_builtin_local() {
        detail = format!("{detail} {KEEP_THE_NAME_LOCAL}");
    }
    Reason::RoleForbids.because(detail)
}

/// Words the advice on which settings would allow the call, without taking away anything that the
/// client may already do.
fn advice(client: &Client, method: &Method, route: &Route) -> String {
    let role = role_setting_for(client, route);
    let path = if route.is_listed {
        route.row.pattern.path()
    } else {
        "<its path>"
    };
    let pattern = format!("allow = [\"{method} {path}\"]");
    let opening = "To allow it, give the caller a [[clients]] entry with";
    if reaches_only_own_packages(client.roles.for_allow_pattern(), route) {
        format!("{opening} {role}. If only its own packages need the call, {pattern} will do.")
    } else {
        format!("{opening} {role}, or with {pattern}.")
    }
}

/// Returns the `role = ...` setting, or a choice of two, that would open `route` to the client.
fn role_setting_for(client: &Client, route: &Route) -> String {
    let needed = route.row.role;
    let current = client.roles.names();
    let manage = format!("role = {:?}", Role::Manage.name());
    if reaches_only_own_packages(needed, route) {
        return manage;
    }
    let is_read_only = current[..] == [Role::ReadOnly.name()];
    let covers_current_roles = !needed.is_narrow() || (is_read_only && needed == Role::Download);
    if covers_current_roles {
        return format!("role = {:?}", needed.name());
    }
    let extended = [&current[..], &[needed.name()]].concat();
    format!("role = {extended:?} or {manage}")
}

/// Returns whether `role` would allow the route only for packages that the client has created.
fn reaches_only_own_packages(role: Role, route: &Route) -> bool {
    role == Role::Upload && route.is_about_a_package()
}

/// Rewords a 403 or a 404 for a path with an empty segment, such as `/v1/teams//packages`. Returns
/// any other failure unchanged.
///
/// An unset shell variable leaves an empty segment, and the path then reads as another route. The
/// usual advice would be about that other route, and could lead the user to widen the client's
/// rights for nothing.
pub fn blame_empty_segment(path: &str, mut failure: Failure) -> Failure {
    if !matches!(
        failure.reason.status(),
        StatusCode::FORBIDDEN | StatusCode::NOT_FOUND
    ) {
        return failure;
    }
    if path.contains("//") {
        failure.detail = "The path has an empty segment (two slashes in a row), so it was read as \
             another call and refused. An id is probably missing, as from a shell \
             variable that is not set."
            .into();
    } else if path.ends_with('/') {
        failure.detail = format!(
            "The path ends with an empty segment. If an id belongs there, it is missing, as from \
             a shell variable that is not set. Otherwise: {}",
            failure.detail
        );
    }
    failure
}
