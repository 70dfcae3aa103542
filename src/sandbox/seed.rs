//! What a fresh sandbox holds. These credentials are public and open nothing else.

use serde_json::json;

use super::model::{Account, File, Package, fields};
use super::world::World;

pub const API_KEY: &str = "sandbox-api-key";
pub const EMAIL: &str = "sandbox@example.com";
pub const PASSWORD: &str = "sandbox-password";
pub const TEAM: &str = "team-main";
pub const PORTAL: &str = "portal-open";
pub const PACKAGE: &str = "package-sample";
pub const FILE: &str = "file-hello";
pub const CONNECTION: &str = "connection-s3";

pub(super) fn plant(world: &mut World) {
    main_account(world);
    other_account(world);
}

fn main_account(world: &mut World) {
    world.accounts.push(Account {
        id: "user-main",
        email: EMAIL,
        password: PASSWORD,
        teams: &[TEAM, "team-second"],
        failed_logins: 0,
    });
    api_key(world, "key-main", TEAM, API_KEY);
    let open = json!({"name": "Open portal", "subdomain": "open"});
    let coded = json!({
        "name": "Coded portal", "subdomain": "coded", "access_code": "sandbox-portal-code",
    });
    let private = json!({
        "name": "Private portal", "subdomain": "private", "access_level": "private",
    });
    for (id, portal) in [(PORTAL, open), ("portal-coded", coded), ("portal-private", private)] {
        world.add_resource(id, TEAM, "portals", fields(portal));
    }
    for (id, provider) in [(CONNECTION, "amazon_s3"), ("connection-gateway", "storage_gateway")] {
        let connection = json!({"name": id, "provider": provider, "state": "ok"});
        world.add_resource(id, TEAM, "cloud_connections", fields(connection));
    }

    let sample = package(world, PACKAGE, TEAM, "Sample");
    finish(sample, FILE, "hello.txt", "Hello from the sandbox.\n");
    let link = world.add_link("link-recipient", PACKAGE, "recipient-secret", None);
    link.email = Some("recipient@example.com".into());
    world.add_transfer("transfer-sample", PACKAGE, Some(CONNECTION), "masv_to_cloud");
    package(world, "package-draft", TEAM, "Draft");
    let inbox = package(world, "package-inbox", TEAM, "Received");
    inbox.portal = Some(PORTAL.into());
    finish(inbox, "file-inbox", "inbox.txt", "Sent to a portal.\n");
    let second = package(world, "package-second", "team-second", "Second");
    finish(second, "file-second", "second.txt", "From the second team.\n");
}

fn other_account(world: &mut World) {
    world.accounts.push(Account {
        id: "user-other",
        email: "other@example.com",
        password: "other-password",
        teams: &["team-other"],
        failed_logins: 0,
    });
    api_key(world, "key-other", "team-other", "other-api-key");
    let portal = json!({"name": "Foreign portal", "subdomain": "foreign"});
    world.add_resource("portal-foreign", "team-other", "portals", fields(portal));
    let foreign = package(world, "package-foreign", "team-other", "Foreign");
    finish(foreign, "file-foreign", "foreign.txt", "Sent by someone else.\n");
    let (secret, password) = ("foreign-secret", Some("foreign-password"));
    world.add_link("link-foreign", "package-foreign", secret, password);
}

fn api_key(world: &mut World, id: &str, team: &str, key: &str) {
    world.add_resource(id, team, "api_keys", fields(json!({"name": id})));
    world.api_keys.insert(key.into(), id.into());
}

fn package<'a>(world: &'a mut World, id: &str, team: &str, name: &str) -> &'a mut Package {
    let chosen = json!({"name": name, "sender": "sender@example.com"});
    let package = world.add_package(id, team, fields(chosen));
    // The documented examples must work however long the sandbox has run.
    package.expiry = None;
    package
}

fn finish(package: &mut Package, id: &str, name: &str, content: &'static str) {
    let file = File {
        id: id.into(),
        fields: fields(json!({"kind": "file", "name": name, "path": ""})),
        content: Some(content.into()),
        ..File::default()
    };
    package.files.insert(id, file);
    package.finalized = true;
}
