//! The rules that hold for every API request, and the routes.

mod accounts;
mod activities;
mod connections;
mod files;
mod links;
mod lists;
mod packages;
mod portals;
mod resources;
mod transfers;

use std::time::{Duration, Instant};

use serde_json::json;

use super::access;
use super::call::Call;
use super::control::settings::{LinkPaths, RepeatedPost, SeveralCredentials, TransferPaths};
use super::reply::{Outcome, ensure, missing, ok, refuse, too_many};
use super::world::World;

pub fn answer(world: &mut World, call: &Call) -> Outcome {
    let previous_post = world.last_post.take();
    limit_rate(world)?;
    let body = call.body()?;
    if world.settings.several_credentials == SeveralCredentials::Refuse {
        ensure(!access::has_several(call), 400, "send one credential only")?;
    }
    if matches!(call.method(), "POST" | "PUT") {
        let content_type = call.header("content-type").unwrap_or_default();
        let media_type = content_type.split(';').next().unwrap_or_default().trim();
        let is_json = media_type.eq_ignore_ascii_case("application/json");
        ensure(is_json, 400, "Content-Type must be application/json")?;
    }
    let post = (call.method() == "POST").then(|| (call.head.uri.clone(), body.clone()));
    if world.settings.repeated_post == RepeatedPost::Conflict && post.is_some() && post == previous_post {
        world.last_post = post;
        return Err(refuse(409, "this request was just made"));
    }
    let reply = route(world, call)?;
    world.last_post = post;
    Ok(reply)
}

fn limit_rate(world: &mut World) -> Outcome<()> {
    let limit = world.settings.rate_limit;
    let is_current = |(start, _): &(Instant, u64)| start.elapsed() < Duration::from_secs(1);
    let (start, seen) = world.window.filter(is_current).unwrap_or((Instant::now(), 0));
    world.window = (limit > 0).then_some((start, seen + 1));
    if limit > 0 && seen >= limit {
        return Err(too_many(1));
    }
    Ok(())
}

fn route(world: &mut World, call: &Call) -> Outcome {
    let flat_links = world.settings.link_paths == LinkPaths::Flat;
    let segments = call.segments();
    if let Some((package, id, rest)) = transfer_path(world.settings.transfer_paths, &segments) {
        return transfers::act(world, call, package, id, rest);
    }
    match (call.method(), &segments[..]) {
        ("POST", ["v1", "auth"]) => accounts::log_in(world, call),
        ("GET", ["v1", "teams"]) => ok(accounts::teams(access::user(world, call)?)),
        (_, [version, "teams", team, rest @ ..]) => team_route(world, call, version, team, rest),
        (_, ["v1", "packages", id, rest @ ..]) => package_route(world, call, id, rest),
        ("GET", ["v1", "links", id]) => links::open(world, call, id),
        ("DELETE", ["v1", "links", id]) if flat_links => links::disable(world, call, None, id),
        ("GET", ["v1", "subdomains", "portals", name]) => portals::by_subdomain(world, name),
        ("GET", ["v1.1", "portals", id]) => resources::act(world, call, "portals", id),
        ("GET", ["v1", "portals", id, "form"]) => portals::form(world, call, id),
        ("GET", ["v1", "portals", id, "packages"]) => lists::of_portal(world, call, id),
        ("POST", ["v1", "portals", id, "packages"]) => portals::receive(world, call, id),
        ("GET", ["v1", "cloud_connections", id, "files"]) => connections::bucket(world, call, id),
        ("GET", ["v1", "cloud_connections", "providers", "storage_gateway", id, "files"]) => {
            connections::gateway(world, call, id)
        }
        ("GET", ["v1", "system", "packages", "spec"]) => ok(json!({
            "min_chunk_size": 1, "max_chunk_size": 128 << 20, "max_chunks_count": files::MAX_PARTS,
        })),
        (_, ["v1", name, id]) if resources::exists(name) => resources::act(world, call, name, id),
        _ => Err(missing("route")),
    }
}

/// The package if the path names one, the transfer, and the rest of the path.
fn transfer_path<'a>(style: TransferPaths, path: &'a [&'a str]) -> Option<(Option<&'a str>, &'a str, &'a [&'a str])> {
    match (style, path) {
        (TransferPaths::Plural, ["v1", "transfers", id, rest @ ..])
        | (TransferPaths::Singular, ["v1", "transfer", id, rest @ ..])
        | (TransferPaths::Elsewhere, ["v1", "jobs", id, rest @ ..]) => Some((None, id, rest)),
        (TransferPaths::Nested, ["v1", "packages", package, "transfer", id, rest @ ..]) => {
            Some((Some(package), id, rest))
        }
        _ => None,
    }
}

fn team_route(world: &mut World, call: &Call, version: &str, team: &str, rest: &[&str]) -> Outcome {
    access::member(world, call, team)?;
    match (call.method(), version, rest) {
        ("POST", "v1", ["packages"]) => packages::create(world, call, team, None),
        ("GET", "v1", ["packages"]) => lists::unpaged(world, call, team, None),
        ("GET", "v1.1", ["packages"]) => lists::paged(world, call, team, false),
        ("GET", "v1.1", ["inbox"]) => lists::paged(world, call, team, true),
        ("GET", "v1.1", ["packages", id]) => packages::look_up(world, call, team, id),
        ("GET", "v1", ["members"]) => accounts::members(world, team),
        ("GET", "v1.1", ["activities"]) => activities::list(world, call, team),
        ("GET", "v1", ["activities", id, "events"]) => activities::events(world, team, id),
        ("GET", "v1.1", [name @ ("portals" | "spaces")]) => resources::paged(world, call, team, name),
        ("GET", "v1", [name]) if resources::exists(name) => ok(resources::list(world, call, team, name)?),
        ("POST", "v1", [name]) if resources::exists(name) => resources::create(world, call, team, name),
        _ => Err(missing("route")),
    }
}

fn package_route(world: &mut World, call: &Call, id: &str, rest: &[&str]) -> Outcome {
    let nested_links = world.settings.link_paths == LinkPaths::Nested;
    match (call.method(), rest) {
        ("GET", []) => packages::show(world, call, id),
        ("PUT", []) => packages::edit(world, call, id),
        ("DELETE", []) => packages::delete(world, call, id),
        ("PUT", ["expiry"]) => packages::set_expiry(world, call, id),
        ("GET", ["metadata"]) => packages::metadata(world, call, id),
        ("POST", ["finalize"]) => files::finalize_package(world, call, id),
        ("GET", ["files"]) => files::list(world, call, id),
        ("POST", ["files"]) => files::create(world, call, id),
        ("POST", ["files", file]) => files::chunks(world, call, id, file),
        ("POST", ["files", file, "finalize"]) => files::finalize(world, call, id, file),
        ("GET", ["files", file, "download"]) => links::download(world, call, id, file),
        ("GET", ["links"]) => links::list(world, call, id),
        ("POST", ["links"]) => links::create(world, call, id),
        ("DELETE", ["links", link]) if nested_links => links::disable(world, call, Some(id), link),
        ("GET", ["transfer"]) => transfers::list(world, call, id),
        ("POST", ["transfer"]) => transfers::start(world, call, id),
        _ => Err(missing("route")),
    }
}
