//! Fills a fresh sandbox with sample data. The credentials here are public, and work only in the
//! sandbox. `docs/sandbox.md` lists the data.

use serde_json::json;

use super::database::Database;
use super::model::{Account, File, SandboxPackage, fields};
use super::object::Object;

pub const API_KEY: &str = "sandbox-api-key";
pub const EMAIL: &str = "sandbox@example.com";
pub const PASSWORD: &str = "sandbox-password";
pub const TEAM: &str = "team-main";
pub const PORTAL: &str = "portal-open";
pub const PACKAGE: &str = "package-sample";
pub const FILE: &str = "file-hello";
/// Holds the id of the sample cloud connection.
pub const CONNECTION: &str = "connection-s3";

/// Returns a database with the main account, and a second account that shares no team with the main
/// account.
pub(super) fn database() -> Database {
    let mut db = Database::default();
    add_main_account(&mut db);
    add_other_account(&mut db);
    db
}

fn add_main_account(db: &mut Database) {
    db.accounts.push(Account {
        id: "user-main",
        email: EMAIL,
        password: PASSWORD,
        teams: &[TEAM, "team-second"],
        failed_logins: 0,
    });
    add_api_key(db, "key-main", TEAM, API_KEY);
    add_main_resources(db);
    add_main_packages(db);
}

/// Adds the main account's portals, cloud connections and teamspace.
fn add_main_resources(db: &mut Database) {
    let open = json!({"name": "Open portal", "subdomain": "open"});
    let coded = json!({
        "name": "Coded portal", "subdomain": "coded", "access_code": "sandbox-portal-code",
    });
    let private = json!({
        "name": "Private portal", "subdomain": "private", "access_level": "private",
    });
    for (id, portal) in [
        (PORTAL, open),
        ("portal-coded", coded),
        ("portal-private", private),
    ] {
        db.add_resource(id, TEAM, "portals", fields(portal));
    }
    for (id, provider) in [
        (CONNECTION, "amazon_s3"),
        ("connection-gateway", "storage_gateway"),
    ] {
        let connection = json!({"name": id, "provider": provider, "state": "ok"});
        db.add_resource(id, TEAM, "cloud_connections", fields(connection));
    }
    db.add_resource(
        "space-sample",
        TEAM,
        "spaces",
        fields(json!({"name": "Sample teamspace"})),
    );
}

/// Adds the main account's packages: a sent package with a link and a transfer, a draft, a package
/// that a portal has received, and a package of the second team.
fn add_main_packages(db: &mut Database) {
    let sample = add_package(db, PACKAGE, TEAM, "Sample");
    sample
        .fields
        .insert("teamspace_id".into(), "space-sample".into());
    finalize_with_file(sample, FILE, "hello.txt", "Hello from the sandbox.\n");
    let password = None;
    let link = db.add_link("link-recipient", PACKAGE, "recipient-secret", password);
    link.email = Some("recipient@example.com".into());
    db.add_transfer(
        "transfer-sample",
        PACKAGE,
        Some(CONNECTION),
        "masv_to_cloud",
    );

    add_package(db, "package-draft", TEAM, "Draft");

    let inbox = add_package(db, "package-inbox", TEAM, "Received");
    inbox.portal = Some(PORTAL.into());
    finalize_with_file(inbox, "file-inbox", "inbox.txt", "Sent to a portal.\n");

    let second = add_package(db, "package-second", "team-second", "Second");
    finalize_with_file(
        second,
        "file-second",
        "second.txt",
        "From the second team.\n",
    );
}

fn add_other_account(db: &mut Database) {
    db.accounts.push(Account {
        id: "user-other",
        email: "other@example.com",
        password: "other-password",
        teams: &["team-other"],
        failed_logins: 0,
    });
    add_api_key(db, "key-other", "team-other", "other-api-key");
    let portal = json!({"name": "Foreign portal", "subdomain": "foreign"});
    db.add_resource("portal-foreign", "team-other", "portals", fields(portal));
    let foreign = add_package(db, "package-foreign", "team-other", "Foreign");
    finalize_with_file(
        foreign,
        "file-foreign",
        "foreign.txt",
        "Sent by someone else.\n",
    );
    let secret = "foreign-secret";
    let password = Some("foreign-password");
    db.add_link("link-foreign", "package-foreign", secret, password);
}

fn add_api_key(db: &mut Database, id: &str, team: &str, key: &str) {
    db.add_resource(id, team, "api_keys", fields(json!({"name": id})));
    db.api_keys.insert(key.into(), id.into());
}

fn add_package<'a>(
    db: &'a mut Database,
    id: &str,
    team: &str,
    name: &str,
) -> &'a mut SandboxPackage {
    let metadata = json!({"name": name, "sender": "sender@example.com"});
    let package = db.add_package(id, team, fields(metadata));
    // Sample packages never expire, so that the documented examples work however long the sandbox
    // has run.
    package.expiry = None;
    package
}

fn finalize_with_file(
    package: &mut SandboxPackage,
    file_id: &str,
    name: &str,
    content: &'static str,
) {
    let metadata = json!({"name": name, "path": "", "last_modified": "2026-01-01T12:00:00Z"});
    let stored_bytes = Object::new(content);
    let file = File::new(file_id, fields(metadata), Some(stored_bytes));
    package.files.insert(file_id, file);
    package.finalized = true;
}
