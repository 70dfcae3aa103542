//! Links, and the downloads that spend them.

use serde_json::{Value, json};

use super::files::pace_if_large;
use crate::sandbox::access;
use crate::sandbox::call::Call;
use crate::sandbox::model::{Fields, Link, Package, text, timestamp};
use crate::sandbox::reply::{Outcome, created, ensure, no_content, ok};
use crate::sandbox::storage::{Action, blueprint};
use crate::sandbox::table::{new_id, new_secret};
use crate::sandbox::tokens::Kind;
use crate::sandbox::world::World;

const CLOSED: &str = "the link is locked or disabled";

fn is_usable(link: &Link) -> bool {
    !link.disabled && link.accesses < link.access_limit
}

fn view(call: &Call, package: &Package, link: &Link) -> Value {
    json!({
        "id": link.id, "download_secret": link.secret, "email": link.email,
        "url": format!("{}/v1/links/{}?secret={}", call.origin(), link.id, link.secret),
        "access_limit": link.access_limit, "expiry": package.expiry.map(timestamp),
        "active": !link.disabled, "locked": link.accesses >= link.access_limit,
    })
}

pub fn of_package(world: &World, call: &Call, package: &Package) -> Value {
    let links = package.links.iter().flat_map(|id| world.links.get(id));
    links.map(|link| view(call, package, link)).collect()
}

pub fn list(world: &mut World, call: &Call, package: &str) -> Outcome {
    access::manager(world, call, package)?;
    ok(of_package(world, call, world.packages.get(package)?))
}

pub fn create(world: &mut World, call: &Call, package: &str) -> Outcome {
    access::manager(world, call, package)?;
    let expired = world.packages.get(package)?.state() == "expired";
    ensure(!expired, 400, "the package has expired")?;
    let body: Fields = call.json()?;
    let (id, email) = (new_id(), text(&body, "email"));
    let link = world.add_link(&id, package, &new_secret(), text(&body, "password"));
    link.email = email.map(String::from);
    world.stats.links_created += 1;
    world.stats.emails_sent += u64::from(email.is_some());
    created(view(call, world.packages.get(package)?, world.links.get(&id)?))
}

pub fn disable(world: &mut World, call: &Call, package: Option<&str>, id: &str) -> Outcome {
    access::live_token(world, call, Kind::Management)?;
    let owner = world.links.get(id)?.package.clone();
    access::manager(world, call, package.unwrap_or(&owner))?;
    ensure(package.is_none_or(|it| it == owner), 404, "link not found")?;
    world.links.get_mut(id)?.disabled = true;
    no_content()
}

pub fn open(world: &mut World, call: &Call, id: &str) -> Outcome {
    let link = world.links.get_mut(id)?;
    let secret = call.query("secret");
    ensure(secret.as_ref() == Some(&link.secret), 401, "wrong secret")?;
    if let Some(password) = &link.password {
        let sent = call.header("x-link-password");
        ensure(sent == Some(password), 401, "wrong link password")?;
    }
    let package = world.packages.get_mut(&link.package)?;
    ensure(is_usable(link), 403, CLOSED)?;
    ensure(package.state() != "expired", 403, "the link has expired")?;
    pace_if_large(package)?;
    link.accesses += u64::from(world.settings.opening_spends_link);
    let token = world.tokens.issue(&world.settings, Kind::Read, &package.id, Some(id));
    ok(json!({
        "id": id, "package_id": package.id, "package_token": token,
        "name": package.fields.get("name"), "expiry": package.expiry.map(timestamp),
    }))
}

pub fn download(world: &mut World, call: &Call, package: &str, file: &str) -> Outcome {
    let grant = access::token(world, call, package, &[Kind::Read])?;
    let stored = world.packages.get(package)?;
    let link = world.links.get_mut(&grant.link.unwrap_or_default())?;
    if !is_usable(link) {
        return Err(access::refuse_token(world, 403, CLOSED));
    }
    ensure(stored.state() == "finalized", 400, "the package is not finalized")?;
    let is_complete = stored.files.get(file)?.content.is_some();
    ensure(is_complete, 400, "the file is not finalized")?;
    link.accesses += 1;
    ok(blueprint(world, call, package, file, Action::Download))
}
