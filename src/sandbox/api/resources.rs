//! Create, list, read, update and delete for the collections that a team owns.

use serde_json::{Value, json};

use super::lists::{is_within, page, sort};
use super::portals;
use crate::sandbox::access;
use crate::sandbox::call::Call;
use crate::sandbox::model::{Fields, Resource, fields, merged};
use crate::sandbox::reply::{Outcome, created, missing, no_content, ok};
use crate::sandbox::table::{new_id, new_secret};
use crate::sandbox::world::World;

pub fn exists(collection: &str) -> bool {
    matches!(collection, "api_keys" | "cloud_connections" | "custom_webhooks" | "portals" | "spaces" | "tags")
}

fn view(resource: &Resource) -> Value {
    let mut fields = resource.fields.clone();
    if resource.collection == "portals" {
        portals::complete(&mut fields);
    }
    merged(&fields, json!({"id": resource.id, "team_id": resource.team}))
}

fn check_credential(call: &Call, collection: &str) -> Outcome<()> {
    match collection {
        "api_keys" => access::forbid_api_key(call),
        _ => Ok(()),
    }
}

fn validate(world: &World, collection: &str, id: &str, fields: &Fields) -> Outcome<()> {
    match collection {
        "portals" => portals::validate(world, id, fields),
        _ => Ok(()),
    }
}

pub fn list(world: &World, call: &Call, team: &str, collection: &str) -> Outcome<Vec<Value>> {
    check_credential(call, collection)?;
    let (name, subdomain) = (call.query("name"), call.query("subdomain"));
    let wanted = world.resources.iter().filter(|it| {
        it.team == team
            && it.collection == collection
            && is_within(&name, &it.fields, "name")
            && is_within(&subdomain, &it.fields, "subdomain")
    });
    Ok(wanted.map(view).collect())
}

pub fn paged(world: &World, call: &Call, team: &str, collection: &str) -> Outcome {
    let mut rows = list(world, call, team, collection)?;
    sort(call, &mut rows, |row, key| Some(row[key].to_string()));
    let (total, records) = page(call, rows, 100)?;
    ok(json!({"metadata": {"total": total}, "records": records}))
}

pub fn create(world: &mut World, call: &Call, team: &str, collection: &str) -> Outcome {
    check_credential(call, collection)?;
    let (id, fields) = (new_id(), call.json()?);
    validate(world, collection, &id, &fields)?;
    world.add_resource(&id, team, collection, fields);
    let mut view = view(world.resources.get(&id)?);
    if collection == "api_keys" {
        let key = new_secret();
        view["key"] = key.as_str().into();
        world.api_keys.insert(key, id);
    }
    created(view)
}

pub fn act(world: &mut World, call: &Call, collection: &str, id: &str) -> Outcome {
    check_credential(call, collection)?;
    let resource = access::resource(world, call, collection, id)?;
    match call.method() {
        "GET" => ok(view(resource)),
        "PUT" => {
            let updated = fields(merged(&resource.fields, call.json::<Fields>()?.into()));
            validate(world, collection, id, &updated)?;
            let resource = world.resources.get_mut(id)?;
            resource.fields = updated;
            ok(view(resource))
        }
        "DELETE" => {
            world.resources.remove(id);
            no_content()
        }
        _ => Err(missing("route")),
    }
}
