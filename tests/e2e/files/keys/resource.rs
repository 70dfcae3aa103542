//! `GET` and `DELETE /files/deliveries/KEY`, and `?keep`.

use super::*;
use crate::files::content::MTIME;
use crate::support::redis::Redis;

const DELIVERY: &str = "/files/deliveries/k";
const KEEPING: &str = "/files/new/?unpack&to=editor@example.com&keep";

fn two_files() -> Folder {
    Folder::from([
        ("a:b".into(), noise(PART + 1, 1)),
        ("z".into(), noise(TEN_PARTS, 2)),
    ])
}

/// Sends the first of `two_files` and three parts of the second, and waits until `viewer` shows them.
async fn begin_two_files(sandbox: &Sandbox, client: &Client, viewer: &Client) -> Wire {
    let sent = 512 + PART + 512 + 512 + 3 * PART;
    let wire = begin(sandbox, client, FOLDER, &pack(&two_files()), sent, 5).await;
    eventually("the stored bytes", async || {
        let delivery = viewer.get(&format!("{DELIVERY}?files")).await.json;
        delivery["stored_bytes"] == 4 * PART + 1 && delivery["files"] != json!([])
    })
    .await;
    wire
}

/// Returns a tar in which an entry with `record` and no data stands for the first of `two_files`.
fn keeping(record: &str, seconds: u64) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    tar.append_pax_extensions([("MASV.keep", record.as_bytes())])
        .unwrap();
    for (path, bytes, seconds) in [("a:b", &[][..], seconds), ("z", &two_files()["z"], MTIME)] {
        let mut header = tar::Header::new_ustar();
        header.set_size(bytes.len() as u64);
        header.set_mtime(seconds);
        tar.append_data(&mut header, path, bytes).unwrap();
    }
    tar.into_inner().unwrap()
}

#[tokio::test]
async fn a_delivery_shows_each_of_its_states_and_at_last_its_receipt() {
    let (sandbox, proxy) = start().await;
    proxy.get(DELIVERY).await.problem(404, "not_found");
    let wire = begin_two_files(&sandbox, &proxy, &proxy).await;
    let uploading = proxy.fetch(DELIVERY).await;
    assert_eq!(uploading["state"], "uploading");
    assert!(uploading.get("receipt").is_none() && uploading.get("files").is_none());
    humantime::parse_rfc3339(uploading["updated_at"].as_str().unwrap()).unwrap();

    hang_up(&proxy, wire).await;
    let interrupted = proxy.fetch(&format!("{DELIVERY}?files")).await;
    assert_eq!(interrupted["state"], "interrupted");
    assert_eq!(interrupted["stored_bytes"], 4 * PART + 1);
    let hash = format!("{:016x}", xxhash_rust::xxh64::xxh64(&two_files()["a:b"], 0));
    let finished = json!([{
        "id": interrupted["files"][0]["id"], "path": "a_b", "renamed_from": "a:b", "size": PART + 1,
        "xxh64": hash, "modified": "2001-09-09T01:46:40Z",
    }]);
    assert_eq!(interrupted["files"], finished);

    let package = uploading["package_id"].as_str().unwrap();
    let finalize = format!("{package}/finalize");
    sandbox
        .fault(json!({ "path": finalize, "hold": true }))
        .await;
    let look = async {
        sandbox.wait_for_calls("POST", &finalize, 1).await;
        assert_eq!(proxy.fetch(DELIVERY).await["state"], "finalizing");
        sandbox.release().await;
    };
    let body = pack(&two_files());
    let (receipt, ()) = tokio::join!(send(&proxy, FOLDER, &body), look);
    sandbox.take_calls().await;
    let delivered = proxy.fetch(DELIVERY).await;
    assert_eq!(delivered["state"], "delivered");
    assert_eq!(delivered["stored_bytes"], TEN_PARTS + PART + 1);
    assert_eq!(delivered["receipt"], receipt.ok());

    proxy
        .send("DELETE", DELIVERY, "")
        .await
        .problem(409, "already_delivered");
    assert_eq!(proxy.fetch(DELIVERY).await, delivered);
    assert_eq!(sandbox.take_calls().await, [""; 0]);
    assert_eq!(
        proxy.fetch(&format!("/files/state/{package}")).await["state"],
        "finalized"
    );
}

#[tokio::test]
async fn any_key_is_found_by_its_percent_encoding_and_there_is_no_list() {
    let (_sandbox, proxy) = start().await;
    let client = proxy.with("idempotency-key", "\"night 1/..?%2F\"");
    let receipt = client.send("PUT", "/files/new/a", "x").await.ok();
    let delivery = proxy
        .fetch("/files/deliveries/night%201%2F..%3F%252F")
        .await;
    assert!(receipt["link"].is_string() && delivery["receipt"] == receipt);
    proxy
        .get("/files/deliveries/")
        .await
        .problem(404, "unknown_path");
    proxy
        .get("/files/deliveries/k?file")
        .await
        .problem(400, "invalid_query");
}

#[tokio::test]
async fn an_entry_with_no_data_stands_for_a_finished_file_only_if_everything_matches() {
    let (sandbox, proxy) = start().await;
    let hash = xxhash_rust::xxh64::xxh64(&two_files()["a:b"], 0);
    let record = format!("{} {hash:016x}", PART + 1);
    let right = keeping(&record, MTIME);
    let wrong = [
        keeping(&record, MTIME + 1),
        keeping(&format!("{PART} {hash:016x}"), MTIME),
        keeping(&format!("{} {:016x}", PART + 1, hash ^ 1), MTIME),
    ];
    send(&proxy, KEEPING, &right)
        .await
        .problem(503, "send_again");
    hang_up(&proxy, begin_two_files(&sandbox, &proxy, &proxy).await).await;
    for body in &wrong {
        send(&proxy, KEEPING, body).await.problem(503, "send_again");
    }
    send(&proxy, FOLDER, &right)
        .await
        .problem(400, "invalid_tar");
    send(&proxy, KEEPING, &keeping("1", MTIME))
        .await
        .problem(400, "invalid_tar");
    proxy
        .send("PUT", KEEPING, right.clone())
        .await
        .problem(400, "invalid_query");
    assert_eq!(sandbox.stat("packages_finalized").await, 0);

    let receipt = send(&proxy, KEEPING, &right).await.ok();
    assert_eq!(
        sandbox.stat("bytes_uploaded").await,
        (TEN_PARTS + PART + 1) as u64
    );
    let id = receipt["package_id"].as_str().unwrap();
    assert_eq!(
        proxy.get(&format!("/files/packages/{id}/a_b")).await.bytes,
        two_files()["a:b"]
    );
    // `keep` is no part of the key's fingerprint.
    assert_eq!(
        send(&proxy, FOLDER, &pack(&two_files())).await.ok(),
        receipt
    );
    assert_eq!(send(&proxy, KEEPING, &right).await.ok(), receipt);
    send(&proxy, KEEPING, &wrong[2])
        .await
        .problem(503, "send_again");
    assert_eq!(mails(&sandbox).await.len(), 1);
}

#[tokio::test]
async fn deleting_a_delivery_removes_only_its_own_files_from_an_open_package() {
    let (sandbox, proxy) = start().await;
    let package = "/files/packages/package-draft/";
    put(&proxy, &format!("{package}other"), "x").await;
    let sent = 512 + PART + 512 + 512 + PART;
    let wire = begin(
        &sandbox,
        &proxy,
        &format!("{package}?unpack"),
        &pack(&two_files()),
        sent,
        3,
    )
    .await;
    hang_up(&proxy, wire).await;
    assert_eq!(proxy.send("DELETE", DELIVERY, "").await.status, 204);
    let files = proxy.fetch("/v1/packages/package-draft/files").await;
    assert_eq!(
        Vec::from_iter(files.as_array().unwrap().iter().map(|file| &file["name"])),
        ["other"]
    );
}

#[tokio::test]
async fn a_package_that_is_or_may_be_finalized_is_never_deleted() {
    let (sandbox, mut proxy) = start().await;
    let wire = begin_two_files(&sandbox, &proxy, &proxy).await;
    hang_up(&proxy, wire).await;
    let id = proxy.fetch(DELIVERY).await["package_id"]
        .as_str()
        .unwrap()
        .to_owned();
    sandbox
        .fault(json!({ "path": "/v1", "status": 503, "times": 100 }))
        .await;
    proxy
        .send("DELETE", DELIVERY, "")
        .await
        .problem(502, "upstream_error");
    sandbox.clear_faults().await;

    let finalize = format!("{id}/finalize");
    sandbox
        .fault(json!({ "path": finalize, "hold": true }))
        .await;
    let body = pack(&two_files());
    let mut wire = begin_put(&proxy, FOLDER, body.len(), KEY).await;
    wire.send(&body).await;
    sandbox.wait_for_calls("POST", &finalize, 1).await;
    proxy.crash_and_restart().await;
    proxy
        .send("DELETE", DELIVERY, "")
        .await
        .problem(409, "maybe_delivered");
    sandbox.release().await;
    eventually("the mail", async || mails(&sandbox).await.len() == 1).await;
    proxy
        .send("DELETE", DELIVERY, "")
        .await
        .problem(409, "already_delivered");
    send(&proxy, FOLDER, &body).await.ok();
    assert_eq!(mails(&sandbox).await.len(), 1);
    assert_eq!(sandbox.stat("packages_deleted").await, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn either_replica_shows_and_deletes_a_delivery_for_its_own_client_alone() {
    let sandbox = Sandbox::start().await;
    let redis = Redis::start().await;
    small_parts(&sandbox).await;
    let replica = |owner: &str| {
        let clients = [
            ("nas", owner),
            ("other", "role = 'admin'"),
            ("viewer", "role = 'download'"),
        ];
        // A request with no forwarding header comes from the first client.
        let setup = redis
            .replica(&sandbox)
            .env("MASV_TEAM_ID", "team-main")
            .clients(&clients, "");
        let config = std::fs::read_to_string(setup.path("config.toml")).unwrap();
        setup.config(&config.replace("\"192.0.2.1\"", "\"192.0.2.1\", \"127.0.0.1\""))
    };
    let uploader = "role = 'upload'\nteams = ['team-main']";
    let one = replica(uploader).ready().await;
    let two = replica(uploader).ready().await;
    let mut wire = begin_two_files(&sandbox, &one, &two).await;
    assert_eq!(two.fetch(DELIVERY).await["state"], "uploading");

    // These replicas know the same client with other rights.
    let read_only = replica("role = 'read-only'").ready().await;
    let elsewhere = replica("role = 'upload'\nteams = ['team-second']")
        .ready()
        .await;
    for method in ["GET", "DELETE"] {
        two.as_client(2)
            .send(method, DELIVERY, "")
            .await
            .problem(404, "not_found");
        two.as_client(3)
            .send(method, DELIVERY, "")
            .await
            .problem(403, "role_forbids");
        read_only
            .send(method, DELIVERY, "")
            .await
            .problem(403, "role_forbids");
        elsewhere
            .send(method, DELIVERY, "")
            .await
            .problem(403, "out_of_scope");
    }
    let state = format!(
        "/files/state/{}",
        two.fetch(DELIVERY).await["package_id"].as_str().unwrap()
    );
    assert_eq!(two.fetch(&state).await["state"], "open");
    elsewhere.get(&state).await.problem(403, "out_of_scope");
    let careful = replica("role = 'upload'\ndeny = ['DELETE /packages/*']")
        .ready()
        .await;
    careful
        .send("DELETE", DELIVERY, "")
        .await
        .problem(403, "denied_by_pattern");
    assert_eq!(two.fetch(DELIVERY).await["state"], "uploading");

    assert_eq!(two.send("DELETE", DELIVERY, "").await.status, 204);
    assert!(reply_on(&mut wire).await.contains("upload_superseded"));
    assert_nothing_is_left(&sandbox).await;
    assert_eq!(redis.keys("upload[|-]j*").await, [""; 0]);
    one.get(DELIVERY).await.problem(404, "not_found");

    let receipt = send(&one, FOLDER, &pack(&two_files())).await.ok();
    assert_eq!(two.fetch(DELIVERY).await["receipt"], receipt);
    two.send("DELETE", DELIVERY, "")
        .await
        .problem(409, "already_delivered");
}
