//! The control API under `/_sandbox/`, with which a test steers and observes the stand-in.

pub mod faults;
pub mod journal;
pub mod settings;

use serde::Deserialize;
use serde_json::json;

use super::call::Call;
use super::model::fields;
use super::reply::{Outcome, ensure, missing, no_content, ok};
use super::server::{Sandbox, lock};
use super::table::new_id;
use super::tokens::Kind;
use super::world::World;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revoke {
    kinds: Option<Vec<Kind>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AddPackages {
    team: String,
    count: u32,
    portal: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DisableLinks {
    package: String,
}

pub async fn answer(sandbox: &Sandbox, call: &Call) -> Outcome {
    let path = call.head.uri.path().trim_start_matches("/_sandbox/");
    match (call.method(), path) {
        ("GET", "requests") => {
            return ok(sandbox.journal.list(call.query_or("at_least", 0)?).await);
        }
        ("DELETE", "requests") => sandbox.journal.clear(),
        ("POST", "faults") => sandbox.faults.add(call.json()?)?,
        ("DELETE", "faults") => sandbox.faults.clear(),
        ("POST", "release") => call.json().map(|Nothing {}| sandbox.faults.release())?,
        ("POST", "close-connections") => {
            let Nothing {} = call.json()?;
            for (number, closer) in lock(&sandbox.closers).iter() {
                if *number != call.connection.number {
                    closer.cancel();
                }
            }
        }
        _ => return steer(&mut lock(&sandbox.world), call, path),
    }
    no_content()
}

fn steer(world: &mut World, call: &Call, path: &str) -> Outcome {
    match (call.method(), path) {
        ("GET", "settings") => ok(json!(world.settings)),
        ("PATCH", "settings") => {
            world.settings = world.settings.patched(call.json()?)?;
            ok(json!(world.settings))
        }
        ("GET", "stats") => ok(json!(world.stats)),
        ("GET", "secrets") => {
            let secrets = world.tokens.recent.iter().chain(&world.link_secrets);
            ok(secrets.cloned().collect::<Vec<_>>())
        }
        ("POST", "revoke") => {
            let Revoke { kinds } = call.json()?;
            for kind in kinds.unwrap_or(Kind::ALL.into()) {
                world.tokens.revoke(kind);
            }
            no_content()
        }
        ("POST", "packages") => add_packages(world, call.json()?),
        ("POST", "links/disable") => {
            let DisableLinks { package } = call.json()?;
            for link in &world.packages.get(&package)?.links {
                world.links.get_mut(link)?.disabled = true;
            }
            no_content()
        }
        _ => Err(missing("route")),
    }
}

fn add_packages(world: &mut World, order: AddPackages) -> Outcome {
    ensure(order.count <= 100_000, 400, "count must be 100000 at most")?;
    ensure(world.owner(&order.team).is_some(), 404, "team not found")?;
    if let Some(portal) = &order.portal {
        let portal = world.resources.get(portal)?;
        let fits = portal.collection == "portals" && portal.team == order.team;
        ensure(fits, 404, "the team has no such portal")?;
    }
    let ids: Vec<_> = (0..order.count).map(|_| new_id()).collect();
    for id in &ids {
        let package = world.add_package(id, &order.team, fields(json!({"name": "Filler"})));
        package.portal = order.portal.clone();
        package.finalized = true;
    }
    ok(ids)
}
