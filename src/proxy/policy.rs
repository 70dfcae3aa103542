//! Decides whether a client may make a call, and words the refusal if it may not.
//!
//! The module does no I/O, so the command `explain` uses it too.
//!
//! A client's roles decide most calls. Its settings can also have `allow` and `deny` lists of
//! *patterns*, such as `GET /packages/{package}/**`, which allow or forbid single calls.
//!
//! A path with dot segments, empty segments or escapes has two *readings*. The normal reading
//! decodes the path and resolves those segments, and the literal reading only splits at slashes. It
//! is not known which reading MASV takes.

use std::borrow::Cow;

use http::{Method, StatusCode};

use crate::config::Client;
use crate::failure::{Failure, Reason};
use crate::masv::{ApiPath, CallPattern, ResourceKind, Role, Route, Table};

/// Warns that the first `[[clients]]` entry replaces the built-in client `local`. A refusal ends
/// with this text if it advises adding an entry while the built-in client is in use.
pub(super) const KEEP_THE_NAME_LOCAL: &str = "\
    The first listed client replaces the built-in one, and stored uploads, links and keys belong \
    to a client's name. So list the callers on this machine with name = \"local\" and from = \
    [\"127.0.0.1\", \"::1\"].";

/// Says under which role, and by which rule, a call is allowed.
pub struct CallPermit<'a> {
    /// Holds the role under which the call is made. That role's restrictions apply to the call.
    pub role: Role,
    /// Holds the `allow` pattern that lets the call through, if no role covers the call.
    pub pattern: Option<&'a CallPattern>,
    /// Holds the route of the literal reading, if the path has two readings.
    pub literal_route: Option<Route<'a>>,
}

impl<'a> CallPermit<'a> {
    /// Returns a permit for the call, or the refusal. `route` is the route of the path's normal
    /// reading. If the path has two readings, the client must be allowed to call both.
    pub fn decide(
        client: &'a Client,
        table: &'a Table,
        method: &Method,
        path: &'a ApiPath,
        route: &Route,
    ) -> Result<Self, Failure> {
        let normal = Self::for_reading(client, method, &path.normal, route)?;
        let Some(literal_segments) = &path.literal else {
            return Ok(normal);
        };
        let literal_route = table.find(method, literal_segments);
        let literal = Self::for_reading(client, method, literal_segments, &literal_route)?;

        // A confined client may use a path with two readings only if neither reading can leave its
        // scope. So both readings must have the same route and ids, and the route must take only a
        // package's token. Such a token reaches only that package, however MASV reads the rest of
        // the path. The account's token would reach everything.
        let takes_only_package_tokens = route.row.owner == Some(ResourceKind::Package)
            && route.row.takes.iter().all(|token| token.is_package_token());
        let is_same_table_row = std::ptr::eq(literal_route.row, route.row);
        let has_same_route_and_ids = is_same_table_row && literal_route.ids == route.ids;
        if client.is_confined() && !(takes_only_package_tokens && has_same_route_and_ids) {
            return Err(out_of_scope(
                client,
                "This path can be read in two ways. Write it plainly",
            ));
        }

        // The role `upload` reaches only the packages that the client has created. If either
        // reading is allowed under that role, the call gets that role, so that the restriction
        // applies.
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
        // A route's `owner` says what the first id in the path identifies, such as a team. Without
        // an owner, the call cannot be checked against a scope.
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
        // No role covers the call, so an `allow` pattern must match. The call is then still made
        // under one of the client's roles, and has that role's restrictions.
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

/// Builds the refusal of a confined client's call. The text in `fault` says what is wrong with the
/// call. That text must not depend on whether an id exists, or the client could probe for ids
/// outside its scope.
pub(super) fn out_of_scope(client: &Client, fault: &str) -> Failure {
    Reason::OutOfScope.because(format!(
        "The client {:?} is confined to {}. {fault}.",
        client.name,
        client.describe_scope()
    ))
}

/// Builds the refusal for an id that is not in the client's scope. `kind` says what the id
/// identifies, such as a package or a team.
pub fn not_in_scope(client: &Client, kind: ResourceKind) -> Failure {
    let remedy = "Check the id, or change teams and portals in its [[clients]] entry";
    out_of_scope(
        client,
        &format!("That holds no such {}. {remedy}", kind.noun()),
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

/// Returns advice on which settings would allow the call. The suggested settings keep all the
/// rights that the client already has.
fn advice(client: &Client, method: &Method, route: &Route) -> String {
    let role_setting = role_setting_for(client, route);
    // A call that the route table does not list has no path pattern to suggest.
    let path = if route.is_listed {
        route.row.pattern.path()
    } else {
        "<its path>"
    };
    let allow_setting = format!("allow = [\"{method} {path}\"]");
    let opening = "To allow it, give the caller a [[clients]] entry with";
    // A call that only a pattern allows is still made under one of the client's roles. Under
    // `upload`, the pattern would reach only the client's own packages, and the advice says so.
    let role_under_pattern = client.roles.for_allow_pattern();
    if reaches_only_own_packages(role_under_pattern, route) {
        format!(
            "{opening} {role_setting}. If only its own packages need the call, {allow_setting} \
             will do."
        )
    } else {
        format!("{opening} {role_setting}, or with {allow_setting}.")
    }
}

/// Returns a setting that would open `route` to the client, such as `role = "download"`. If the
/// client needs an additional role, the text offers `role = "manage"` as an alternative.
fn role_setting_for(client: &Client, route: &Route) -> String {
    let needed = route.row.role;
    let current = client.roles.names();
    let manage = format!("role = {:?}", Role::Manage.name());
    // `upload` would not open the route for other clients' packages, so `manage` is suggested.
    if reaches_only_own_packages(needed, route) {
        return manage;
    }
    // The needed role can replace the current roles if it includes them. `manage` and `admin`
    // include the *narrow* roles, which are `read-only`, `download` and `upload`. `download`
    // includes `read-only`.
    let is_read_only = current[..] == [Role::ReadOnly.name()];
    let covers_current_roles = !needed.is_narrow() || (is_read_only && needed == Role::Download);
    if covers_current_roles {
        return format!("role = {:?}", needed.name());
    }
    let current_and_needed = [&current[..], &[needed.name()]].concat();
    format!("role = {current_and_needed:?} or {manage}")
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
pub fn reword_if_segment_is_empty(path: &str, mut failure: Failure) -> Failure {
    if !matches!(
        failure.reason.status(),
        StatusCode::FORBIDDEN | StatusCode::NOT_FOUND
    ) {
        return failure;
    }
    // Two slashes are almost surely a mistake, so the usual detail is replaced. A slash at the end
    // may be meant, so the usual detail is kept after the hint.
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
