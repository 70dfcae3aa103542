//! Renders packages and links as they appear in replies.

use serde_json::{Value, json};

use crate::sandbox::database::Database;
use crate::sandbox::error::Result;
use crate::sandbox::model::{SandboxLink, SandboxPackage, merged, timestamp};
use crate::sandbox::tokens::Kind;

/// Renders a link. The result has no URL, because clients build the URL from the id and the secret.
pub fn link(package: &SandboxPackage, link: &SandboxLink) -> Value {
    json!({
        "id": link.id, "download_secret": link.secret, "email": link.email,
        "access_limit": link.access_limit, "expiry": package.expiry.map(timestamp),
        "active": package.finalized && !link.disabled, "locked": link.is_locked(),
    })
}

/// Renders all links of a package, as a JSON array.
pub fn links(db: &Database, package: &SandboxPackage) -> Value {
    // A link is deleted only together with its package, so every id is found.
    let stored_links = package.links.iter().filter_map(|id| db.links.get(id).ok());
    stored_links.map(|stored| link(package, stored)).collect()
}

/// Renders a package without its links and without a token.
pub fn package(package: &SandboxPackage) -> Value {
    // An object is the content of a finalized file, so unfinished files add nothing to the size.
    let objects = package
        .files
        .iter()
        .filter_map(|file| file.content.as_ref());
    let server_fields = json!({
        "id": package.id, "team_id": package.team, "portal_id": package.portal,
        "state": package.state(), "created_at": package.created_at,
        "expiry": package.expiry.map(timestamp), "unlimited_storage": package.expiry.is_none(),
        "access_limit": package.access_limit, "usage_total_bytes": package.downloaded_bytes,
        "total_files": package.files.iter().len(),
        "size": objects.map(|object| object.size).sum::<usize>(),
    });
    // `package.fields` holds what the sender chose, and the server's fields override those choices.
    merged(&package.fields, server_fields)
}

pub fn package_with_links(db: &Database, id: &str) -> Result<Value> {
    let stored = db.packages.get(id)?;
    let mut view = package(stored);
    view["links"] = links(db, stored);
    Ok(view)
}

/// Issues a token of the given `kind` for a package, and renders the package with its links and
/// that token.
pub fn package_with_token(db: &mut Database, id: &str, kind: Kind) -> Result<Value> {
    let mut view = package_with_links(db, id)?;
    view["access_token"] = db.issue_token(kind, id).into();
    Ok(view)
}
