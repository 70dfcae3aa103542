//! Package lists, and the paging and filtering that other lists share.

use serde_json::{Value, json};

use super::packages::with_token;
use crate::sandbox::access;
use crate::sandbox::call::Call;
use crate::sandbox::model::{Fields, Package, text};
use crate::sandbox::reply::{Outcome, ensure, invalid, ok};
use crate::sandbox::world::World;

const STATES: [&str; 4] = ["new", "finalized", "expired", "archived"];

/// The number of rows, and those on the page that was asked for.
pub fn page<T>(call: &Call, rows: Vec<T>, max_limit: usize) -> Outcome<(usize, Vec<T>)> {
    let (page, limit): (usize, _) = (call.query_or("page", 1)?, call.query_or("limit", 50)?);
    ensure(page >= 1, 400, "page starts at 1")?;
    if !(1..=max_limit).contains(&limit) {
        return Err(invalid(format!("limit must be from 1 to {max_limit}")));
    }
    let (total, skipped) = (rows.len(), (page - 1).saturating_mul(limit));
    Ok((total, rows.into_iter().skip(skipped).take(limit).collect()))
}

/// Sorts rows that come oldest first as `sort` asks.
pub fn sort<T>(call: &Call, rows: &mut [T], field: impl Fn(&T, &str) -> Option<String>) {
    let order = call.query("sort").unwrap_or("-created_at".into());
    let key = order.trim_start_matches('-');
    if key != "created_at" {
        rows.sort_by_cached_key(|row| field(row, key));
    }
    if order.starts_with('-') {
        rows.reverse();
    }
}

/// Whether a comma-separated filter is absent or has this value.
pub fn is_among(filter: &Option<String>, value: &str) -> bool {
    let filter = filter.as_ref();
    filter.is_none_or(|list| list.split(',').any(|item| item == value))
}

/// Whether a filter is absent or part of this field.
pub fn is_within(filter: &Option<String>, fields: &Fields, key: &str) -> bool {
    let filter = filter.as_ref();
    filter.is_none_or(|part| text(fields, key).unwrap_or_default().contains(part))
}

fn ids<'a>(packages: impl IntoIterator<Item = &'a Package>) -> Vec<String> {
    packages.into_iter().map(|it| it.id.clone()).collect()
}

fn records(world: &mut World, call: &Call, ids: &[String]) -> Outcome<Value> {
    ids.iter().map(|id| with_token(world, call, id)).collect()
}

pub fn paged(world: &mut World, call: &Call, team: &str, inbox: bool) -> Outcome {
    let status = call.query("status").unwrap_or("finalized,expired".into());
    let states: Vec<_> = status.split(',').collect();
    ensure(states.iter().all(|it| STATES.contains(it)), 400, "invalid status")?;
    let [name, sender, from, until] =
        ["name", "sender", "created_at_start", "created_at_end"].map(|key| call.query(key));
    let wanted = world.packages.iter().filter(|it| {
        it.team == team
            && it.portal.is_some() == inbox
            && states.contains(&it.state())
            && is_within(&name, &it.fields, "name")
            && is_within(&sender, &it.fields, "sender")
            && from.as_ref().is_none_or(|from| it.created_at >= *from)
            && until.as_ref().is_none_or(|until| it.created_at < *until)
    });
    let mut rows: Vec<_> = wanted.collect();
    sort(call, &mut rows, |it, key| text(&it.fields, key).map(String::from));
    let (total, rows) = page(call, rows, 50)?;
    let ids = ids(rows);
    ok(json!({"metadata": {"total": total}, "records": records(world, call, &ids)?}))
}

pub fn unpaged(world: &mut World, call: &Call, team: &str, portal: Option<&str>) -> Outcome {
    let mut states = Vec::new();
    for state in STATES {
        if call.query_or(state, matches!(state, "finalized" | "expired"))? {
            states.push(state);
        }
    }
    let ids = ids(world
        .packages
        .iter()
        .rev()
        .filter(|it| it.team == team && it.portal.as_deref() == portal && states.contains(&it.state())));
    ok(records(world, call, &ids)?)
}

pub fn of_portal(world: &mut World, call: &Call, portal: &str) -> Outcome {
    let team = access::resource(world, call, "portals", portal)?.team.clone();
    unpaged(world, call, &team, Some(portal))
}
