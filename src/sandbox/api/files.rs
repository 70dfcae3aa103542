//! Uploading into a package, and listing its files.

use std::time::{Duration, Instant};

use bytes::Bytes;
use serde_json::{Value, json};

use crate::sandbox::access;
use crate::sandbox::call::Call;
use crate::sandbox::model::{Fields, File, Package, merged, text};
use crate::sandbox::reply::{Outcome, created, ensure, invalid, no_content, ok, too_many};
use crate::sandbox::storage::{Action, blueprint};
use crate::sandbox::table::new_id;
use crate::sandbox::tokens::Kind;
use crate::sandbox::world::World;

pub const MAX_PARTS: u64 = 10_000;

fn view(file: &File) -> Value {
    let size = file.content.as_ref().map_or(0, Bytes::len);
    let state = json!({"id": file.id, "size": size, "completed": file.content.is_some()});
    merged(&file.fields, state)
}

/// The package, if the request may still upload into it.
fn uploadable<'a>(world: &'a mut World, call: &Call, id: &str) -> Outcome<&'a mut Package> {
    let from_portal = world.packages.get(id).is_ok_and(|it| it.portal.is_some());
    let kinds: &[Kind] = if from_portal && !world.settings.management_uploads_to_portal {
        &[Kind::Write]
    } else {
        &[Kind::Write, Kind::Management]
    };
    access::token(world, call, id, kinds)?;
    let package = world.packages.get_mut(id)?;
    ensure(package.state() == "new", 400, "the package is closed")?;
    Ok(package)
}

fn check_upload_id(file: &File, sent: &Value) -> Outcome<String> {
    let upload_id = file.upload_id.clone().filter(|id| sent == id);
    upload_id.ok_or_else(|| invalid("upload_id is not that of an open upload of this file"))
}

pub fn create(world: &mut World, call: &Call, package: &str) -> Outcome {
    let files = &mut uploadable(world, call, package)?.files;
    let mut fields: Fields = call.json()?;
    ensure(text(&fields, "name").is_some(), 400, "name is required")?;
    let is_directory = fields.entry("kind").or_insert("file".into()) == "directory";
    let id = new_id();
    let file = files.insert(&id, File::default());
    file.id = id.clone();
    file.fields = fields;
    file.content = is_directory.then(Bytes::new);
    let file = view(file);
    world.stats.files_created += 1;
    let create = (!is_directory).then(|| blueprint(world, call, package, &id, Action::Create));
    created(json!({"file": file, "create_blueprint": create}))
}

pub fn chunks(world: &mut World, call: &Call, package: &str, id: &str) -> Outcome {
    let file = uploadable(world, call, package)?.files.get(id)?;
    let upload_id = check_upload_id(file, &call.json::<Value>()?["upload_id"])?;
    let start: u64 = call.query_or("start", 0)?;
    let end = start.saturating_add(call.query_or("count", 1)?);
    ensure(end <= MAX_PARTS, 400, "a file has 10000 chunks at most")?;
    let part = |index| blueprint(world, call, package, id, Action::Part(&upload_id, index + 1));
    ok((start..end).map(part).collect::<Value>())
}

pub fn finalize(world: &mut World, call: &Call, package: &str, id: &str) -> Outcome {
    let file = uploadable(world, call, package)?.files.get_mut(id)?;
    let body: Value = call.json()?;
    check_upload_id(file, &body["file_extras"]["upload_id"])?;
    let (mut content, mut previous) = (Vec::new(), 0);
    for chunk in body["chunk_extras"].as_array().into_iter().flatten() {
        let number = chunk.get("partNumber").unwrap_or(&chunk["part_number"]);
        let number = number.as_u64().or_else(|| number.as_str()?.parse().ok());
        let number = number.filter(|number| *number > previous);
        previous = number.ok_or_else(|| invalid("part numbers must ascend from 1"))?;
        let etag = chunk["etag"].as_str().unwrap_or_default().trim_matches('"');
        match file.parts.get(&previous) {
            Some((stored, bytes)) if stored == etag => content.extend_from_slice(bytes),
            _ => return Err(invalid(format!("no part {previous} with that etag"))),
        }
    }
    ensure(body["size"] == content.len(), 400, "size is not the sum of the chunks")?;
    file.content = Some(content.into());
    file.upload_id = None;
    file.parts.clear();
    no_content()
}

pub fn finalize_package(world: &mut World, call: &Call, id: &str) -> Outcome {
    uploadable(world, call, id)?.finalized = true;
    no_content()
}

pub fn list(world: &mut World, call: &Call, id: &str) -> Outcome {
    access::token(world, call, id, &[Kind::Read, Kind::Management])?;
    let package = world.packages.get_mut(id)?;
    pace_if_large(package)?;
    ok(package.files.iter().map(view).collect::<Value>())
}

/// MASV's one documented rate limit.
pub fn pace_if_large(package: &mut Package) -> Outcome<()> {
    if package.files.iter().len() > 10_000 {
        let is_recent = |at: Instant| at.elapsed() < Duration::from_secs(5);
        if package.last_listed.is_some_and(is_recent) {
            return Err(too_many(5));
        }
        package.last_listed = Some(Instant::now());
    }
    Ok(())
}
