//! Decides what the credential of a request may do.

use serde_json::{Value, json};

use super::call::Call;
use super::model::{Account, Resource};
use super::reply::{Outcome, Refusal, ensure, missing, refuse};
use super::tokens::{Grant, Kind};
use super::world::World;

const API_KEY: &str = "x-api-key";
const HEADERS: [&str; 4] = [API_KEY, "x-user-token", "x-package-token", "x-transfer-token"];

/// Each credential sent, as header name and value, in the order of `HEADERS`.
fn credentials(call: &Call) -> impl Iterator<Item = (&'static str, &str)> {
    HEADERS.into_iter().flat_map(|name| {
        let values = call.head.headers.get_all(name).into_iter();
        values.map(move |value| (name, value.to_str().unwrap_or_default()))
    })
}

pub fn has_several(call: &Call) -> bool {
    credentials(call).count() > 1
}

/// The kind of credential, for the journal.
pub fn describe(world: &World, call: &Call) -> Value {
    match credentials(call).next() {
        None => json!("none"),
        Some(_) if has_several(call) => json!("several"),
        Some((API_KEY, key)) if key_owner(world, key).is_some() => json!("api-key"),
        Some((header, token)) => match world.tokens.read(token) {
            Some(grant) if grant.kind.header() == header => json!(grant.kind),
            _ => json!("invalid"),
        },
    }
}

fn key_owner<'a>(world: &'a World, key: &str) -> Option<&'a Account> {
    world.owner(&world.resources.get(world.api_keys.get(key)?).ok()?.team)
}

pub fn refuse_token(world: &mut World, status: u16, message: &str) -> Refusal {
    world.stats.refused_tokens += 1;
    refuse(status, message)
}

pub fn wrong_variant(world: &mut World) -> Refusal {
    let status = world.settings.wrong_variant_status;
    refuse_token(world, status, "this kind of token may not do that")
}

/// A live token from the header in which tokens of this kind travel.
pub fn live_token(world: &mut World, call: &Call, kind: Kind) -> Outcome<Grant> {
    let header = kind.header();
    let Some((_, token)) = credentials(call).next().filter(|sent| sent.0 == header) else {
        return Err(refuse(401, format!("{header} is required")));
    };
    let status = world.settings.expired_status;
    let usable = |grant: &Grant| grant.kind.header() == header && world.tokens.is_live(grant);
    let grant = world.tokens.read(token).filter(usable);
    grant.ok_or_else(|| refuse_token(world, status, "the token is expired or invalid"))
}

/// A live token for this very package or transfer, of one of the given kinds.
pub fn token(world: &mut World, call: &Call, subject: &str, kinds: &[Kind]) -> Outcome<Grant> {
    let grant = live_token(world, call, *kinds.first().unwrap_or(&Kind::Management))?;
    if grant.subject != subject {
        let status = world.settings.wrong_package_status;
        return Err(refuse_token(world, status, "the token is for something else"));
    }
    if !kinds.contains(&grant.kind) {
        return Err(wrong_variant(world));
    }
    Ok(grant)
}

pub fn manager(world: &mut World, call: &Call, package: &str) -> Outcome<()> {
    token(world, call, package, &[Kind::Management]).map(drop)
}

/// The teams of the account behind an API key or a user token.
pub fn user(world: &mut World, call: &Call) -> Outcome<&'static [&'static str]> {
    let account = match credentials(call).next() {
        Some((API_KEY, key)) => key_owner(world, key),
        Some((header, _)) if header == Kind::User.header() => {
            let grant = live_token(world, call, Kind::User)?;
            world.accounts.iter().find(|it| it.id == grant.subject)
        }
        _ => None,
    };
    let teams = account.map(|account| account.teams);
    teams.ok_or_else(|| refuse(401, "a valid API key or user token is required"))
}

pub fn member(world: &mut World, call: &Call, team: &str) -> Outcome<()> {
    ensure(user(world, call)?.contains(&team), 404, "team not found")
}

pub fn forbid_api_key(call: &Call) -> Outcome<()> {
    let by_key = call.header(API_KEY).is_some();
    ensure(!by_key, 403, "an API key cannot manage API keys")
}

pub fn resource<'a>(world: &'a mut World, call: &Call, collection: &str, id: &str) -> Outcome<&'a Resource> {
    let teams = user(world, call)?;
    let found = world.resources.get(id)?;
    let visible = found.collection == collection && teams.contains(&found.team.as_str());
    visible.then_some(found).ok_or_else(|| missing(id))
}
