//! Implements `explain`, which shows what the route table says about one call, and whether a given
//! client may make that call.

mod file_calls;

use http::Method;

use super::args::ExplainArgs;
use super::exit::Exit;
use super::process::print;
use crate::config::{Client, Config};
use crate::failure::Failure;
use crate::files;
use crate::masv::{
    Accepts, ApiPath, Effect, METHODS, ResourceKind, Role, Route, Row, Table, is_version,
};
use crate::proxy::{CallPermit, not_in_scope, reword_if_segment_is_empty};
use file_calls::file_calls;

/// Stands for the team in a file endpoint's API calls if the request names no team. The function
/// `file_calls` writes this text into the paths of those calls.
const UNNAMED_TEAM: &str = "TEAM";

/// Holds one entry of the output: a label, and a text that may have several lines.
type Entry = (&'static str, String);

/// Holds what the command has found out about a call.
struct Explanation {
    /// Describes the route, whichever client calls it.
    route: Vec<Entry>,
    decision: Decision,
}

/// Says whether the client may make the call.
enum Decision {
    /// The entries name the rules that allow the call, and the limits that still apply. The list is
    /// empty if the command was run without `--client`.
    Allowed(Vec<Entry>),
    /// The entries name the rule that refuses the call.
    Refused(Vec<Entry>),
}

/// Prints the explanation of a call. The exit code is 1 if the client may not make the call.
pub(super) fn explain(args: &ExplainArgs) -> Result<u8, Exit> {
    // The settings are loaded without their secrets, because this command never calls MASV.
    let settings = Config::settings_alone(&args.config.inputs())?;
    let table = Table::new(&settings.routes).map_err(Exit::usage)?;
    let method = find_method(&args.method)?;
    let client = match &args.client {
        Some(name) => Some(find_client(settings.all_clients(), name)?),
        None => None,
    };

    let (path, query) = path_and_query(&args.path);
    let explanation = if path == "/files" || path.starts_with("/files/") {
        explain_file_endpoint(client.as_ref(), &table, method, path, query)?
    } else {
        explain_api_call(client.as_ref(), &table, method, path)?
    };
    let exit_code = match explanation.decision {
        Decision::Allowed(_) => 0,
        Decision::Refused(_) => 1,
    };
    let mut entries = explanation.route;
    if let Some(client) = &client {
        entries.extend(describe_decision(client, explanation.decision));
    }
    for (label, text) in entries {
        // Further lines of a text are indented, so that they start below its first line.
        let indented = text.replace('\n', "\n            ");
        print(&format!("{label:<11} {indented}\n"));
    }
    Ok(exit_code)
}

/// Returns the HTTP method called `name`, in any letter case.
fn find_method(name: &str) -> Result<&'static Method, Exit> {
    let method = METHODS
        .iter()
        .find(|method| method.as_str().eq_ignore_ascii_case(name));
    method.ok_or_else(|| {
        Exit::usage(
            "METHOD must be GET, HEAD, POST, PUT, PATCH, DELETE or OPTIONS, and comes before PATH",
        )
    })
}

/// Describes the client, the decision about its call, and the rules behind that decision.
fn describe_decision(client: &Client, decision: Decision) -> Vec<Entry> {
    let identity = format!(
        "{} (role: {}; account: {})",
        client.name, client.roles, client.account
    );
    let mut entries = vec![("client", identity)];
    if client.is_confined() {
        entries.push(("scope", client.describe_scope()));
    }
    let (verdict, rules) = match decision {
        Decision::Allowed(rules) => ("allowed", rules),
        Decision::Refused(rules) => ("refused", rules),
    };
    entries.push(("decision", verdict.into()));
    entries.extend(rules);
    entries
}

/// Returns the path and the query of `target`, which is either a path or a whole URL. As in curl, a
/// URL may lack its scheme.
fn path_and_query(target: &str) -> (&str, &str) {
    let (target, query) = target.split_once('?').unwrap_or((target, ""));
    let after_scheme = target.split_once("://").map(|(_, rest)| rest);
    let rest = after_scheme.unwrap_or(target);
    let first_slash = rest.find('/').unwrap_or(rest.len());
    let (first_segment, path) = rest.split_at(first_slash);
    // Without a scheme, a host is recognized by a port or a dot, as in `api.massive.app/v1/teams`.
    // The dot in a version, as in `v1.1/teams`, does not make a host.
    let starts_with_host = after_scheme.is_some()
        || first_segment == "localhost"
        || first_segment.contains(':')
        || (first_segment.contains('.') && !is_version(first_segment));
    if starts_with_host {
        (path, query)
    } else {
        (target, query)
    }
}

/// Explains a call that the proxy forwards to MASV's API.
fn explain_api_call(
    client: Option<&Client>,
    table: &Table,
    method: &Method,
    path: &str,
) -> Result<Explanation, Exit> {
    let parsed = ApiPath::parse(path).map_err(Exit::usage)?;
    // Routes are matched against the normalized path, which is decoded and has no `.` or `..`.
    let route = table.find(method, &parsed.normal);
    let rules = match client {
        Some(client) => allowing_rules(client, table, method, &parsed, &route),
        None => Ok(Vec::new()),
    };
    let decision = match rules {
        Ok(rules) => Decision::Allowed(rules),
        Err(failure) => {
            // If the path has an empty segment, as in `/v1/teams//packages`, the proxy rewords its
            // refusal to point that out. Any other refusal stays as it is.
            let refusal = reword_if_segment_is_empty(path, failure);
            Decision::Refused(describe_refusal(&refusal))
        }
    };
    Ok(Explanation {
        route: describe_route(&route),
        decision,
    })
}

/// Returns one entry that holds the name of the refusal's reason, and then a line for each sentence
/// of its message.
fn describe_refusal(failure: &Failure) -> Vec<Entry> {
    let sentences = failure.detail.replace(". ", ".\n");
    vec![("rule", format!("{}\n{sentences}", failure.reason.name()))]
}

/// Explains a call to `/files/` by the API calls that the endpoint makes. The first of those calls
/// that is refused decides the outcome.
fn explain_file_endpoint(
    client: Option<&Client>,
    table: &Table,
    method: &Method,
    path: &str,
    query: &str,
) -> Result<Explanation, Exit> {
    let calls = file_calls(method, path, query).ok_or_else(|| {
        Exit::usage(format!(
            "the file endpoints take no {method} on that path. {}",
            files::USAGE
        ))
    })?;
    let mut route = vec![(
        "route",
        "a file endpoint, which makes these calls".to_owned(),
    )];
    for (method, path) in &calls {
        route.push(("call", format!("{method} {path}")));
    }
    let mut all_rules = Vec::new();
    for (method, path) in &calls {
        match explain_api_call(client, table, method, path)?.decision {
            Decision::Allowed(mut rules) => {
                // Several calls may be allowed by the same rule, which is printed only once.
                rules.retain(|rule| !all_rules.contains(rule));
                all_rules.extend(rules);
            }
            Decision::Refused(refusal) => {
                let mut entries = vec![("stops at", format!("{method} {path}"))];
                entries.extend(refusal);
                let decision = Decision::Refused(entries);
                return Ok(Explanation { route, decision });
            }
        }
    }
    let decision = Decision::Allowed(all_rules);
    Ok(Explanation { route, decision })
}

/// Returns the client called `name`. The error lists the names of all clients.
fn find_client(clients: Vec<Client>, name: &str) -> Result<Client, Exit> {
    let names: Vec<_> = clients.iter().map(|client| &*client.name).collect();
    let names = names.join(", ");
    let found = clients.into_iter().find(|client| *client.name == *name);
    found.ok_or_else(|| {
        Exit::usage(format!(
            "--client: no client is named {name:?}. The clients in these settings are: {names}. \
             Check the name, and that --config or MASV_PROXY_CONFIG names the proxy's settings \
             file"
        ))
    })
}

/// Returns the rule that lets `client` make the call, and the limits that still apply. The error is
/// the refusal that the proxy would send.
fn allowing_rules(
    client: &Client,
    table: &Table,
    method: &Method,
    path: &ApiPath,
    route: &Route,
) -> Result<Vec<Entry>, Failure> {
    let permit = CallPermit::decide(client, table, method, path, route)?;
    // The permit has a pattern only if no role covers the call, and the client's `allow` setting
    // lets the call through.
    let rule = match permit.pattern {
        Some(pattern) => format!("\"{pattern}\" is in the client's allow list"),
        None => format!("the role {} covers this route", permit.role.name()),
    };
    let mut entries = vec![("rule", rule)];
    // A confined client reaches only the teams and portals that the settings list for it, and what
    // belongs to them. The row's `owner` says what the first id in the path identifies.
    if client.is_confined() {
        match route.row.owner {
            // A public call is open to every scope. `CallPermit::decide` has already refused a
            // route with no owner.
            None | Some(ResourceKind::Public) => {}
            // The settings list all teams of the client, so a team can be checked here.
            Some(ResourceKind::Team) => {
                let team_id = route.ids.first;
                if !reaches_team(client, team_id) {
                    return Err(not_in_scope(client, ResourceKind::Team));
                }
            }
            // Anything else, such as a package, may belong to one of the client's teams or portals.
            // Only MASV can tell, and this command never calls MASV, so it prints the condition.
            Some(owner) => {
                let limit = format!("the {} must be in the client's scope", owner.noun());
                entries.push(("limit", limit));
            }
        }
    }
    if permit.role == Role::Upload && route.is_about_a_package() {
        entries.push((
            "limit",
            "the role upload reaches only packages that this client created through the proxy"
                .into(),
        ));
    }
    Ok(entries)
}

/// Returns whether the confined `client` may reach the team `id`.
fn reaches_team(client: &Client, id: Option<&str>) -> bool {
    if id == Some(UNNAMED_TEAM) {
        // Any team of the client will do, but a client that is confined to portals has no team.
        return !client.teams.is_empty();
    }
    client.teams.iter().any(|team| id == Some(team))
}

/// Describes a route's row: the tokens that it takes and returns, and the roles that may call it.
fn describe_route(route: &Route) -> Vec<Entry> {
    let row = route.row;
    let template = if route.is_listed {
        row.template.to_string()
    } else {
        format!(
            "not in the route table, so the fallback {} applies",
            row.template
        )
    };
    let mut entries = vec![("route", template)];
    if row.effect == Some(Effect::SignsIn) {
        entries.push((
            "token",
            "none: the proxy answers this itself, with the account's teams and a dummy token"
                .into(),
        ));
    } else {
        // The row lists the kinds of token that the route takes, with the preferred kind first.
        for (index, takes) in row.takes.iter().enumerate() {
            let is_first_choice = index == 0;
            let label = if is_first_choice { "token" } else { "or else" };
            entries.push((label, describe_token(*takes, is_first_choice).into()));
        }
        // The row also lists the places in the reply that hold a token.
        for location in row.tokens.iter() {
            entries.push((
                "reply",
                format!("has a {} token at {}", location.kind.name(), location.at),
            ));
        }
    }
    // The proxy usually chooses a token by the package or transfer that the path names. A route
    // that needs a handle lacks that id, and an unlisted route may lack it too.
    if !route.is_listed || row.needs_handle() {
        let note = "if the client sends back a token placeholder (a handle) from a reply, that \
            selects the token";
        entries.push(("note", note.into()));
    }
    entries.extend([
        ("least role", describe_roles(row)),
        // The evidence says how the route is known to exist, such as from MASV's documentation.
        ("evidence", row.evidence.meaning().into()),
    ]);
    entries
}

/// Says in which header a token is sent, and on a second line where the proxy gets that token.
fn describe_token(takes: Accepts, is_first_choice: bool) -> &'static str {
    match takes {
        Accepts::None => "none",
        Accepts::User => {
            "user, as X-API-KEY or X-User-Token\nthe API key if there is one, otherwise a token \
             from POST /v1/auth"
        }
        Accepts::UserToken => "user, as X-User-Token\nfrom POST /v1/auth; an API key will not do",
        Accepts::Write => {
            "package (write), as X-Package-Token\nstored when this client created the package on \
             a portal"
        }
        Accepts::Management => {
            "package (management), as X-Package-Token\ncached from an earlier reply, or else \
             found by searching the account's teams for the package"
        }
        // A read token comes from opening a link. The proxy creates a link only if a read token is
        // the route's first choice, because the link remains in the MASV account afterwards. For a
        // later choice, the proxy uses only a link that already exists.
        Accepts::Read if is_first_choice => {
            "package (read), as X-Package-Token\nfrom the link that this client opened, or else \
             from one private link that the proxy creates"
        }
        Accepts::Read => {
            "package (read), as X-Package-Token\nfrom the link that this client opened, or from \
             the proxy's own if it has one"
        }
        Accepts::Transfer => {
            "transfer, as X-Transfer-Token\ncached when the transfer starts, or else found in \
             the list of its package's transfers"
        }
    }
}

/// Names the least powerful role that may call a row, and then all roles that may call it.
fn describe_roles(row: &Row) -> String {
    let all = [
        Role::ReadOnly,
        Role::Download,
        Role::Upload,
        Role::Manage,
        Role::Admin,
    ];
    let allowed: Vec<_> = all
        .into_iter()
        .filter(|role| row.is_open_to(*role))
        .map(Role::name)
        .collect();
    format!("{} (open to: {})", row.role.name(), allowed.join(", "))
}
