//! `explain`: what the route table says of one call.

use super::args::ExplainArgs;
use super::exit::Exit;
use super::process::print;
use crate::config::Config;
use crate::masv::{ApiPath, Effect, METHODS, Role, Row, Table, Takes};

pub(super) fn explain(args: &ExplainArgs) -> Result<u8, Exit> {
    let table = Table::new(&Config::settings_alone(&args.config.inputs())?.routes).map_err(Exit::usage)?;
    let method = METHODS.iter().find(|method| method.as_str().eq_ignore_ascii_case(&args.method));
    let method = method.ok_or_else(|| {
        Exit::usage("METHOD must be GET, HEAD, POST, PUT, PATCH, DELETE or OPTIONS, and comes before PATH")
    })?;
    let target = args
        .path
        .split_once("://")
        .map_or(args.path.as_str(), |(_, rest)| rest.find('/').map_or("", |start| &rest[start..]));
    let path = ApiPath::parse(target.split('?').next().unwrap_or_default()).map_err(Exit::usage)?;
    let route = table.find(method, &path.normal);
    let row = route.row;

    let mut lines = vec![(
        "route",
        if route.known { row.template.to_string() } else { format!("in no row; by its shape: {}", row.template) },
    )];
    if row.effect == Some(Effect::SignsIn) {
        lines.push(("token", "none: the proxy answers this itself, with the account's teams and a handle".into()));
    } else {
        lines.extend(
            row.takes
                .iter()
                .enumerate()
                .map(|(index, takes)| (if index == 0 { "token" } else { "or else" }, describe(*takes, index == 0))),
        );
        lines.extend(
            row.tokens
                .iter()
                .map(|location| ("learns", format!("the {} token at {}", location.kind.name(), location.at))),
        );
    }
    if !route.known || row.needs_handle() {
        lines.push(("handle", "one that the client echoes decides which token is meant".into()));
    }
    lines.extend([("least role", roles(row)), ("evidence", row.evidence.meaning().into())]);
    print(
        &lines
            .into_iter()
            .map(|(label, text)| format!("{label:<11} {}\n", text.replace('\n', "\n            ")))
            .collect::<String>(),
    );
    Ok(0)
}

fn describe(takes: Takes, is_first: bool) -> String {
    match takes {
        Takes::None => "none",
        Takes::User => {
            "user, as X-API-KEY or X-User-Token\nthe API key if there is one, otherwise a token from POST /v1/auth"
        }
        Takes::UserToken => "user, as X-User-Token\nfrom POST /v1/auth; an API key will not do",
        Takes::Write => "package (write), as X-Package-Token\nstored when this client created the package on a portal",
        Takes::Management => {
            "package (management), as X-Package-Token\nlearned from lists, or looked up by id in each team, or found \
             by walking the lists"
        }
        Takes::Read if is_first => {
            "package (read), as X-Package-Token\nfrom the link that this client opened, or else from one private \
             link that the proxy creates"
        }
        Takes::Read => {
            "package (read), as X-Package-Token\nfrom the link that this client opened, or from the proxy's own if \
             it has one"
        }
        Takes::Transfer => {
            "transfer, as X-Transfer-Token\nlearned when the transfer starts, or from the list of its package's \
             transfers"
        }
    }
    .into()
}

fn roles(row: &Row) -> String {
    let all = [Role::ReadOnly, Role::Download, Role::Upload, Role::Manage, Role::Admin];
    let allowed: Vec<_> = all.into_iter().filter(|role| role.may_call(row)).map(Role::name).collect();
    format!("{} (open to: {})", row.role.name(), allowed.join(", "))
}
