//! As it starts, the sandbox takes what real clients do, and shows what MASV would do next.

use super::draft::Draft;
use super::{manager, owner};
use crate::support::process::{BINARY, Process, address_in, command};
use crate::support::*;

#[tokio::test]
async fn the_habits_of_real_clients_work_with_no_setting() {
    let process = Process::spawn(command(BINARY).args(["sandbox", "--listen", "127.0.0.1:0"]));
    let storage = Client::new(&address_in(&process.line_with("listening on").await));
    let owner = storage
        .with("x-api-key", "sandbox-api-key")
        .with("content-type", "application/json");
    let package = owner
        .post(
            "/v1/teams/team-main/packages",
            json!({ "password": "", "recipients": [""] }),
        )
        .await
        .ok();
    let path = format!("/v1/packages/{}", package["id"].as_str().unwrap());
    let both = owner.with("x-package-token", package["access_token"].as_str().unwrap());

    let entry =
        json!({ "kind": "file", "name": "a", "path": "", "last_modified": "2024-01-02T03:04:05" });
    let created = both.post(&format!("{path}/files"), entry).await.ok();
    let file = format!("{path}/files/{}", created["file"]["id"].as_str().unwrap());
    let started = journey::call_storage(&storage, &created["create_blueprint"], b"")
        .await
        .text();
    let upload = json!({ "upload_id": journey::upload_id(&started) });
    let blueprints = both
        .post(&format!("{file}?start=0&count=1"), upload.clone())
        .await
        .ok();
    let url = blueprints[0]["url"].as_str().unwrap();
    assert!(url.contains("&partNumber=1&"), "{url}");
    let stored = storage.send("PUT", url, "abc").await;
    let chunk =
        json!({ "partNumber": "1", "etag": stored.header("etag").unwrap().trim_matches('"') });
    both.post(
        &format!("{file}/finalize"),
        json!({ "size": 3, "file_extras": upload, "chunk_extras": [chunk] }),
    )
    .await
    .ok();
    both.post(&format!("{path}/finalize"), json!({})).await.ok();
    both.post(
        &format!("{path}/links"),
        json!({ "email": "", "password": "" }),
    )
    .await
    .ok();

    assert_eq!(
        owner
            .fetch("/v1/teams/team-main/packages?finalized=1&new=0")
            .await[0]["size"],
        3
    );
    assert_eq!(
        owner
            .fetch("/v1/teams/team-main/packages?finalized=0")
            .await,
        json!([])
    );
    owner.fetch(&format!("{TEAM_PACKAGES}?limit=100")).await;
    assert_eq!(
        owner
            .get(&format!("{TEAM_PACKAGES}?limit=101"))
            .await
            .status,
        400
    );
    assert_eq!(storage.fetch("/_sandbox/mails").await, json!([]));
}

#[tokio::test]
async fn each_recipient_is_mailed_once_with_the_packages_limit_and_expiry() {
    let (sandbox, proxy) = pair().await;
    let body = json!({ "name": "Cut", "recipients": ["a@example.com", "b@example.com"], "access_limit": 1 });
    let id = proxy.post("/v1/teams/team-main/packages", body).await.id();
    let expiry = json!({ "unlimited_storage": false, "expiry": "2100-01-02T03:04:05Z" });
    proxy
        .send(
            "PUT",
            &format!("/v1/packages/{id}/expiry"),
            expiry.to_string(),
        )
        .await
        .ok();
    assert_eq!(sandbox.mails().await.len(), 0);
    let download = format!(
        "/v1/packages/{id}/files/{}/download",
        journey::upload(&proxy, &id, b"abc").await
    );

    let mails = sandbox.mails().await;
    assert_eq!(
        mails.iter().map(|mail| &mail["to"]).collect::<Vec<_>>(),
        ["a@example.com", "b@example.com"]
    );
    assert_eq!(
        (&mails[0]["access_limit"], &mails[0]["expiry"]),
        (&json!(1), &json!("2100-01-02T03:04:05.000000Z"))
    );
    let link = mails[0]["url"]
        .as_str()
        .unwrap()
        .replace("https://get.massive.io", "/v1/links");
    let reader = sandbox.direct.with(
        "x-package-token",
        sandbox.direct.fetch(&link).await["package_token"]
            .as_str()
            .unwrap(),
    );
    assert_eq!(journey::download(&reader, &download).await, b"abc");
    assert_eq!(sandbox.direct.get(&link).await.status, 403);
    assert_eq!(
        proxy.fetch(&format!("/v1/packages/{id}")).await["usage_total_bytes"],
        3
    );
}

#[tokio::test]
async fn a_seeded_file_may_be_unfinished() {
    let draft = Draft::start(json!({})).await;
    draft
        .sandbox
        .add_files(
            &draft.id,
            json!([{ "name": "a", "content": "abc", "completed": false }]),
        )
        .await;
    assert_eq!(draft.files().await[0]["completed"], false);
    assert_eq!(draft.finalize().await.status, 400);
}

#[tokio::test]
async fn a_portals_form_must_be_answered_and_becomes_metadata() {
    let (_sandbox, proxy) = pair().await;
    let form = json!({ "fields": [{ "name": "episode", "label": "Episode", "required": true }, { "name": "note" }] });
    proxy
        .send("PUT", "/v1/portals/portal-open/form", form.to_string())
        .await
        .ok();
    assert_eq!(
        proxy.fetch("/v1/portals/portal-open/form").await["fields"][0],
        form["fields"][0]
    );
    for path in ["packages", "form/responses"] {
        let refusal = proxy
            .post(
                &format!("/v1/portals/portal-open/{path}"),
                json!({ "note": "x" }),
            )
            .await;
        assert!(
            refusal.status == 400 && refusal.text().contains("episode"),
            "{}",
            refusal.text()
        );
    }
    let response = proxy
        .post(
            "/v1/portals/portal-open/form/responses",
            json!({ "episode": "7" }),
        )
        .await
        .id();
    let package = proxy
        .post(
            "/v1/portals/portal-open/packages",
            json!({ "form_data_id": response }),
        )
        .await
        .id();
    let metadata = proxy
        .fetch(&format!("/v1/packages/{package}/metadata"))
        .await;
    assert_eq!(
        metadata["fields"],
        json!([{ "name": "episode", "value": "7" }])
    );
    for (name, total) in [("Open+portal", 1), ("Coded+portal", 0)] {
        assert_eq!(
            proxy
                .fetch(&format!("/v1.1/teams/team-main/inbox?portal={name}"))
                .await["metadata"]["total"],
            total
        );
    }
}

#[tokio::test]
async fn a_transfer_ends_as_chosen() {
    let (sandbox, owner) = owner().await;
    let manager = manager(&sandbox, &owner).await;
    let list = "/v1/packages/package-sample/transfer";
    for (end, seconds) in [
        ("complete", 0),
        ("error", 0),
        ("never", 0),
        ("complete", 3600),
    ] {
        sandbox
            .set(json!({ "transfer_end": end, "transfer_seconds": seconds }))
            .await;
        manager
            .post(list, json!({ "cloud_connection_id": "connection-s3" }))
            .await
            .ok();
    }
    sandbox
        .control(
            "transfers/end",
            json!({ "transfer": "transfer-sample", "state": "error" }),
        )
        .await;
    let transfers = manager.fetch(list).await;
    let states: Vec<_> = transfers
        .as_array()
        .unwrap()
        .iter()
        .map(|transfer| &transfer["state"])
        .collect();
    assert_eq!(states, ["error", "complete", "error", "pending", "pending"]);
}
