//! `explain`: what the route table says of one call, and whether a given client may make it.

mod file_calls;

use http::Method;

use super::args::ExplainArgs;
use super::exit::Exit;
use super::process::print;
use crate::config::{Client, Config};
use crate::failure::Failure;
use crate::files;
use crate::masv::{Accepts, ApiPath, Effect, METHODS, Owner, Role, Route, Row, Table, is_version};
use crate::proxy::{Permit, blame_empty_segment, not_in_scope};
use file_calls::file_calls;

/// A label and its text, which may have several lines.
type Line = (&'static str, String);
/// The rules that allow a call and their limits, or else the rule that refuses it.
type Decision = Result<Vec<Line>, Vec<Line>>;

pub(super) fn explain(args: &ExplainArgs) -> Result<u8, Exit> {
    let settings = Config::settings_alone(&args.config.inputs())?;
    let table = Table::new(&settings.routes).map_err(Exit::usage)?;
    let method = METHODS
        .iter()
        .find(|method| method.as_str().eq_ignore_ascii_case(&args.method));
    let method = method.ok_or_else(|| {
        Exit::usage(
            "METHOD must be GET, HEAD, POST, PUT, PATCH, DELETE or OPTIONS, and comes before PATH",
        )
    })?;
    let client = args
        .client
        .as_ref()
        .map(|name| find_client(settings.all_clients(), name))
        .transpose()?;

    let (path, query) = path_and_query(&args.path);
    let explained = if path == "/files" || path.starts_with("/files/") {
        explain_file_endpoint(client.as_ref(), &table, method, path, query)
    } else {
        explain_api_call(client.as_ref(), &table, method, path)
    };
    let (mut lines, decision) = explained?;
    let is_allowed = decision.is_ok();
    if let Some(client) = client {
        lines.push((
            "client",
            format!(
                "{} (role: {}; account: {})",
                client.name, client.roles, client.account
            ),
        ));
        lines.extend(
            client
                .is_confined()
                .then(|| ("scope", client.describe_scope())),
        );
        lines.push((
            "decision",
            if is_allowed { "allowed" } else { "refused" }.into(),
        ));
        lines.extend(decision.unwrap_or_else(|refusal| refusal));
    }
    for (label, text) in lines {
        print(&format!(
            "{label:<11} {}\n",
            text.replace('\n', "\n            ")
        ));
    }
    Ok(u8::from(!is_allowed))
}

/// `target` is a path or a whole URL, which may lack its scheme as it does for curl.
fn path_and_query(target: &str) -> (&str, &str) {
    let (target, query) = target.split_once('?').unwrap_or((target, ""));
    let (has_scheme, rest) = target
        .split_once("://")
        .map_or((false, target), |(_, rest)| (true, rest));
    let (first, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let is_host = has_scheme
        || first == "localhost"
        || first.contains(':')
        || (first.contains('.') && !is_version(first));
    (if is_host { path } else { target }, query)
}

fn explain_api_call(
    client: Option<&Client>,
    table: &Table,
    method: &Method,
    path: &str,
) -> Result<(Vec<Line>, Decision), Exit> {
    let parsed = ApiPath::parse(path).map_err(Exit::usage)?;
    let route = table.find(method, &parsed.normal);
    let decision = match client {
        Some(client) => decide(client, table, method, &parsed, &route),
        None => Ok(Vec::new()),
    };
    let decision =
        decision.map_err(|failure| describe_refusal(&blame_empty_segment(path, failure)));
    Ok((describe_route(&route), decision))
}

fn describe_refusal(failure: &Failure) -> Vec<Line> {
    let sentences = failure.detail.replace(". ", ".\n");
    vec![("rule", format!("{}\n{sentences}", failure.reason.name()))]
}

fn explain_file_endpoint(
    client: Option<&Client>,
    table: &Table,
    method: &Method,
    path: &str,
    query: &str,
) -> Result<(Vec<Line>, Decision), Exit> {
    let calls = file_calls(method, path, query).ok_or_else(|| {
        Exit::usage(format!(
            "the file endpoints take no {method} on that path. {}",
            files::USAGE
        ))
    })?;
    let mut lines = vec![(
        "route",
        "a file endpoint, which makes these calls".to_owned(),
    )];
    let mut decision = Ok(Vec::new());
    for (method, path) in &calls {
        lines.push(("call", format!("{method} {path}")));
        let Ok(rules) = &mut decision else { continue };
        match explain_api_call(client, table, method, path)?.1 {
            Ok(own) => rules.extend(
                own.into_iter()
                    .filter(|rule| !rules.contains(rule))
                    .collect::<Vec<_>>(),
            ),
            Err(refusal) => {
                decision = Err([vec![("stops at", format!("{method} {path}"))], refusal].concat())
            }
        }
    }
    Ok((lines, decision))
}

fn find_client(clients: Vec<Client>, name: &str) -> Result<Client, Exit> {
    let names = clients
        .iter()
        .map(|client| &*client.name)
        .collect::<Vec<_>>()
        .join(", ");
    clients.into_iter().find(|client| *client.name == *name).ok_or_else(|| {
        Exit::usage(format!(
            "--client: no client is named {name:?}. The clients in these settings are: {names}. Check the name, and \
             that --config or MASV_PROXY_CONFIG names the proxy's settings file"
        ))
    })
}

fn decide(
    client: &Client,
    table: &Table,
    method: &Method,
    path: &ApiPath,
    route: &Route,
) -> Result<Vec<Line>, Failure> {
    let permit = Permit::decide(client, table, method, path, route)?;
    let rule = match permit.pattern {
        Some(pattern) => format!("\"{pattern}\" is in the client's allow list"),
        None => format!("the role {} covers this route", permit.role.name()),
    };
    let mut lines = vec![("rule", rule)];
    match (
        route.row.owner.filter(|_| client.is_confined()),
        route.ids.first,
    ) {
        (None | Some(Owner::Public), _) => {}
        (Some(Owner::Team), id) => {
            if !client
                .teams
                .iter()
                .any(|own| id == Some(own) || id == Some("TEAM"))
            {
                return Err(not_in_scope(client, Owner::Team));
            }
        }
        (Some(owner), _) => lines.push((
            "limit",
            format!("the {} must be in the client's scope", owner.noun()),
        )),
    }
    if permit.role == Role::Upload && route.is_about_a_package() {
        lines.push((
            "limit",
            "the role upload reaches only packages that this client created through the proxy"
                .into(),
        ));
    }
    Ok(lines)
}

fn describe_route(route: &Route) -> Vec<Line> {
    let row = route.row;
    let mut lines = vec![match route.known {
        true => ("route", row.template.to_string()),
        false => (
            "route",
            format!(
                "not in the route table, so the fallback {} applies",
                row.template
            ),
        ),
    }];
    if row.effect == Some(Effect::SignsIn) {
        lines.push((
            "token",
            "none: the proxy answers this itself, with the account's teams and a dummy token"
                .into(),
        ));
    } else {
        for (index, takes) in row.takes.iter().enumerate() {
            lines.push((
                if index == 0 { "token" } else { "or else" },
                describe_token(*takes, index == 0).into(),
            ));
        }
        for location in row.tokens.iter() {
            lines.push((
                "reply",
                format!("has a {} token at {}", location.kind.name(), location.at),
            ));
        }
    }
    if !route.known || row.needs_handle() {
        let note = "if the client sends back a token placeholder (a handle) from a reply, that selects the token";
        lines.push(("note", note.into()));
    }
    lines.extend([
        ("least role", describe_roles(row)),
        ("evidence", row.evidence.meaning().into()),
    ]);
    lines
}

fn describe_token(takes: Accepts, is_first: bool) -> &'static str {
    match takes {
        Accepts::None => "none",
        Accepts::User => {
            "user, as X-API-KEY or X-User-Token\nthe API key if there is one, otherwise a token from POST /v1/auth"
        }
        Accepts::UserToken => "user, as X-User-Token\nfrom POST /v1/auth; an API key will not do",
        Accepts::Write => {
            "package (write), as X-Package-Token\nstored when this client created the package on a portal"
        }
        Accepts::Management => {
            "package (management), as X-Package-Token\ncached from an earlier reply, or else found by searching the \
             account's teams for the package"
        }
        Accepts::Read if is_first => {
            "package (read), as X-Package-Token\nfrom the link that this client opened, or else from one private \
             link that the proxy creates"
        }
        Accepts::Read => {
            "package (read), as X-Package-Token\nfrom the link that this client opened, or from the proxy's own if \
             it has one"
        }
        Accepts::Transfer => {
            "transfer, as X-Transfer-Token\ncached when the transfer starts, or else found in the list of its \
             package's transfers"
        }
    }
}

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
