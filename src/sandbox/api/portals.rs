//! What sets portals apart from a team's other resources.

use serde_json::{Value, json};

use super::packages;
use crate::sandbox::access;
use crate::sandbox::call::Call;
use crate::sandbox::model::{Fields, Resource, text};
use crate::sandbox::reply::{Outcome, ensure, missing, ok};
use crate::sandbox::world::World;

/// Adds the fields that every portal has, whether or not its owner set them.
pub fn complete(fields: &mut Fields) {
    let has_code = access_code(fields).is_some();
    fields.insert("has_access_code".into(), has_code.into());
    fields.entry("access_code").or_insert("".into());
    fields.entry("access_level").or_insert("regular".into());
    fields.entry("active").or_insert(true.into());
}

fn flag(fields: &Fields, key: &str) -> Option<bool> {
    fields.get(key).and_then(Value::as_bool)
}

fn access_code(fields: &Fields) -> Option<&str> {
    text(fields, "access_code").filter(|_| flag(fields, "has_access_code") != Some(false))
}

fn find<'a>(world: &'a World, subdomain: &str) -> Option<&'a Resource> {
    let mut portals = world.resources.iter().filter(|it| it.collection == "portals");
    portals.find(|it| text(&it.fields, "subdomain") == Some(subdomain))
}

pub fn validate(world: &World, id: &str, fields: &Fields) -> Outcome<()> {
    ensure(text(fields, "name").is_some(), 400, "name is required")?;
    let subdomain = text(fields, "subdomain").unwrap_or_default();
    let fits = (3..=53).contains(&subdomain.len());
    ensure(fits, 400, "subdomain must have 3 to 53 characters")?;
    let is_free = find(world, subdomain).is_none_or(|holder| holder.id == id);
    ensure(is_free, 409, "the subdomain is taken")
}

pub fn by_subdomain(world: &World, subdomain: &str) -> Outcome {
    let Resource { id, fields, .. } = find(world, subdomain).ok_or_else(|| missing(subdomain))?;
    ok(json!({
        "id": id, "name": text(fields, "name"), "subdomain": subdomain,
        "message": text(fields, "message"), "has_access_code": access_code(fields).is_some(),
    }))
}

pub fn form(world: &mut World, call: &Call, id: &str) -> Outcome {
    access::resource(world, call, "portals", id)?;
    ok(json!({"portal_id": id, "fields": []}))
}

pub fn receive(world: &mut World, call: &Call, id: &str) -> Outcome {
    let portal = world.resources.get(id)?;
    ensure(portal.collection == "portals", 404, "portal not found")?;
    let (team, fields) = (portal.team.clone(), &portal.fields);
    ensure(flag(fields, "active") != Some(false), 403, "the portal is inactive")?;
    let admitted = access_code(fields).is_none_or(|code| call.header("x-access-code") == Some(code));
    ensure(admitted, 401, "wrong access code")?;
    if text(fields, "access_level") == Some("private") || flag(fields, "user_authentication_required") == Some(true) {
        let is_member = access::user(world, call)?.contains(&team.as_str());
        ensure(is_member, 401, "the portal is for its team only")?;
    }
    packages::create(world, call, &team, Some(id))
}
