//! Transfers to and from connected storage. They change state but move no bytes.

use serde_json::{Value, json};

use crate::sandbox::access;
use crate::sandbox::call::Call;
use crate::sandbox::model::{Fields, Transfer, text};
use crate::sandbox::reply::{Outcome, created, ensure, invalid, missing, ok};
use crate::sandbox::table::new_id;
use crate::sandbox::tokens::Kind;
use crate::sandbox::world::World;

fn view(transfer: &Transfer) -> Value {
    json!({
        "id": transfer.id, "package_id": transfer.package, "state": transfer.state,
        "cloud_connection_id": transfer.connection, "direction": transfer.direction,
    })
}

fn with_token(world: &mut World, id: &str) -> Outcome<Value> {
    let mut view = view(world.transfers.get(id)?);
    view["access_token"] = world.issue(Kind::Transfer, id).into();
    Ok(view)
}

pub fn start(world: &mut World, call: &Call, package: &str) -> Outcome {
    let grant = access::token(world, call, package, &[Kind::Read, Kind::Management])?;
    let body: Fields = call.json()?;
    let direction = text(&body, "direction").unwrap_or("masv_to_cloud");
    let known = matches!(direction, "masv_to_cloud" | "cloud_to_masv");
    ensure(known, 400, "invalid direction")?;
    let single_use = body.get("credentials").is_some_and(Value::is_object);
    if grant.kind == Kind::Read && !(single_use && direction == "masv_to_cloud") {
        return Err(access::wrong_variant(world));
    }
    let team = &world.packages.get(package)?.team;
    let connection = text(&body, "cloud_connection_id");
    if !single_use {
        let id = connection.ok_or_else(|| invalid("cloud_connection_id is required"))?;
        let stored = world.resources.get(id)?;
        let teams = world.owner(team).map_or(&[][..], |owner| owner.teams);
        if stored.collection != "cloud_connections" || !teams.contains(&stored.team.as_str()) {
            return Err(missing(id));
        }
    }
    let id = new_id();
    world.add_transfer(&id, package, connection, direction);
    world.stats.transfers_started += 1;
    created(with_token(world, &id)?)
}

pub fn list(world: &mut World, call: &Call, package: &str) -> Outcome {
    access::manager(world, call, package)?;
    let ids = world.packages.get(package)?.transfers.clone();
    let views = ids.iter().map(|id| with_token(world, id));
    ok(views.collect::<Outcome<Value>>()?)
}

pub fn act(world: &mut World, call: &Call, package: Option<&str>, id: &str, rest: &[&str]) -> Outcome {
    let next_state = match (call.method(), rest) {
        ("GET", []) => None,
        ("POST", ["retry"]) => Some("started"),
        ("POST", ["cancel"]) | ("DELETE", []) => Some("cancelled"),
        _ => return Err(missing("route")),
    };
    access::token(world, call, id, &[Kind::Transfer])?;
    let transfer = world.transfers.get_mut(id)?;
    if package.is_some_and(|package| package != transfer.package) {
        return Err(missing(id));
    }
    transfer.state = next_state.unwrap_or(transfer.state);
    ok(view(transfer))
}
