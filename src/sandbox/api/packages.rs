//! Creating, showing, editing and deleting one package.

use serde_json::{Value, json};

use super::links;
use crate::sandbox::access;
use crate::sandbox::call::Call;
use crate::sandbox::control::settings::Lookup;
use crate::sandbox::model::{Fields, Package, merged, text, timestamp};
use crate::sandbox::reply::{Outcome, created, invalid, missing, no_content, ok};
use crate::sandbox::table::new_id;
use crate::sandbox::tokens::Kind;
use crate::sandbox::world::World;

const EDITABLE: [&str; 5] = ["name", "description", "sender", "recipients", "extras"];

fn chosen_fields(call: &Call) -> Outcome<Fields> {
    let mut fields: Fields = call.json()?;
    fields.retain(|key, _| EDITABLE.contains(&key.as_str()));
    Ok(fields)
}

fn view(package: &Package) -> Value {
    let contents = package.files.iter().flat_map(|file| &file.content);
    let state = json!({
        "id": package.id, "team_id": package.team, "portal_id": package.portal,
        "state": package.state(), "created_at": package.created_at,
        "expiry": package.expiry.map(timestamp), "unlimited_storage": package.expiry.is_none(),
        "total_files": package.files.iter().len(),
        "size": contents.map(|content| content.len()).sum::<usize>(),
    });
    merged(&package.fields, state)
}

fn with_links(world: &World, call: &Call, id: &str) -> Outcome<Value> {
    let package = world.packages.get(id)?;
    let mut view = view(package);
    view["links"] = links::of_package(world, call, package);
    Ok(view)
}

/// The package as a user sees it, with a fresh management token.
pub fn with_token(world: &mut World, call: &Call, id: &str) -> Outcome<Value> {
    let mut view = with_links(world, call, id)?;
    view["access_token"] = world.issue(Kind::Management, id).into();
    Ok(view)
}

pub fn create(world: &mut World, call: &Call, team: &str, portal: Option<&str>) -> Outcome {
    let id = new_id();
    world.add_package(&id, team, chosen_fields(call)?).portal = portal.map(String::from);
    world.stats.packages_created += 1;
    let kind = portal.map_or(Kind::Management, |_| Kind::Write);
    let mut view = with_links(world, call, &id)?;
    view["access_token"] = world.issue(kind, &id).into();
    created(view)
}

pub fn look_up(world: &mut World, call: &Call, team: &str, id: &str) -> Outcome {
    let package = world.packages.get(id)?;
    let findable = match world.settings.lookup {
        Lookup::All => true,
        Lookup::FinalizedTeamOnly => package.finalized && package.portal.is_none(),
        Lookup::Missing => false,
    };
    if !findable || package.team != team {
        return Err(missing(id));
    }
    ok(with_token(world, call, id)?)
}

pub fn show(world: &mut World, call: &Call, id: &str) -> Outcome {
    match access::token(world, call, id, &[Kind::Read, Kind::Management])?.kind {
        Kind::Management => ok(with_links(world, call, id)?),
        // One recipient must not learn the links of the others.
        _ => ok(view(world.packages.get(id)?)),
    }
}

pub fn edit(world: &mut World, call: &Call, id: &str) -> Outcome {
    access::manager(world, call, id)?;
    let package = world.packages.get_mut(id)?;
    package.fields.extend(chosen_fields(call)?);
    ok(with_links(world, call, id)?)
}

pub fn set_expiry(world: &mut World, call: &Call, id: &str) -> Outcome {
    access::manager(world, call, id)?;
    let body: Fields = call.json()?;
    let unlimited = body.get("unlimited_storage") == Some(&Value::Bool(true));
    let expiry = text(&body, "expiry").map(humantime::parse_rfc3339_weak);
    world.packages.get_mut(id)?.expiry = match expiry {
        None if unlimited => None,
        Some(Ok(expiry)) if !unlimited => Some(expiry),
        _ => return Err(invalid("send either unlimited_storage or an expiry in UTC")),
    };
    ok(with_links(world, call, id)?)
}

pub fn metadata(world: &mut World, call: &Call, id: &str) -> Outcome {
    access::manager(world, call, id)?;
    ok(json!({"package_id": world.packages.get(id)?.id, "fields": []}))
}

pub fn delete(world: &mut World, call: &Call, id: &str) -> Outcome {
    access::manager(world, call, id)?;
    let package = world.packages.remove(id).ok_or_else(|| missing(id))?;
    for link in &package.links {
        world.links.remove(link);
    }
    for transfer in &package.transfers {
        world.transfers.remove(transfer);
    }
    no_content()
}
