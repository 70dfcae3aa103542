//! Browsing connected storage. Every connection shows the same few names.

use serde_json::{Value, json};

use crate::sandbox::access;
use crate::sandbox::call::Call;
use crate::sandbox::model::text;
use crate::sandbox::reply::{Outcome, ensure, ok};
use crate::sandbox::world::World;

/// Directory, name and size, sorted by path. A directory has no size.
const ENTRIES: [(&str, &str, Option<u64>); 4] = [
    ("", "footage", None),
    ("footage", "take-1.mov", Some(1_048_576)),
    ("footage", "take-2.mov", Some(2_097_152)),
    ("", "notes.txt", Some(512)),
];

fn entries(directory: Option<String>) -> Vec<Value> {
    let directory = directory.unwrap_or_default();
    let inside = ENTRIES.iter().filter(|it| it.0 == directory.trim_matches('/'));
    let views = inside.map(|(parent, name, size)| {
        let path = format!("{parent}/{name}");
        let kind = if size.is_some() { "file" } else { "directory" };
        json!({"id": path.trim_start_matches('/'), "name": name, "kind": kind, "size": size})
    });
    views.collect()
}

pub fn bucket(world: &mut World, call: &Call, id: &str) -> Outcome {
    access::resource(world, call, "cloud_connections", id)?;
    let previous = call.query("prev_key");
    let mut files = entries(call.query("prefix"));
    files.retain(|file| file["id"].as_str() > previous.as_deref());
    files.truncate(call.query_or("count", usize::MAX)?);
    ok(files)
}

pub fn gateway(world: &mut World, call: &Call, id: &str) -> Outcome {
    let connection = access::resource(world, call, "cloud_connections", id)?;
    let is_gateway = text(&connection.fields, "provider") == Some("storage_gateway");
    ensure(is_gateway, 400, "the connection is not a storage gateway")?;
    let (offset, count) = (call.query_or("offset", 0)?, call.query_or("count", usize::MAX)?);
    let mut rest = entries(call.query("path")).into_iter().skip(offset);
    let files: Value = rest.by_ref().take(count).collect();
    ok(json!({"files": files, "more_data": rest.next().is_some()}))
}
