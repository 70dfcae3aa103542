//! Uploads with an `Idempotency-Key`: the same request again delivers exactly once.

mod answers;
mod changes;
mod replicas;
mod resource;
mod states;
mod store_trouble;
mod sweep;

use nix::sys::signal::Signal;

use super::content::{Folder, noise, pack, unpack};
use super::*;

const PART: usize = 4096;
const TEN_PARTS: usize = 10 * PART;
const FILE: &str = "/files/new/a?to=editor@example.com";
const FOLDER: &str = "/files/new/?unpack&to=editor@example.com";
const KEY: &str = "idempotency-key: k\r\n";

async fn start_with_small_parts(change: impl FnOnce(Setup) -> Setup) -> (Sandbox, Proxy) {
    let (sandbox, proxy) = start_with(|setup| {
        change(
            setup
                .clone()
                .env("MASV_PROXY_STATE_DIR", &setup.path("state")),
        )
    })
    .await;
    small_parts(&sandbox).await;
    (sandbox, proxy)
}

async fn start() -> (Sandbox, Proxy) {
    start_with_small_parts(|setup| setup).await
}

async fn send(client: &Client, target: &str, body: &[u8]) -> Reply {
    client
        .with("idempotency-key", "k")
        .send("PUT", target, body.to_vec())
        .await
}

/// Sends the first `sent` bytes, and waits until storage has `parts` more parts.
async fn begin(
    sandbox: &Sandbox,
    client: &Client,
    target: &str,
    body: &[u8],
    sent: usize,
    parts: u64,
) -> Wire {
    let before = sandbox.stat("parts_uploaded").await;
    let mut wire = begin_put(client, target, body.len(), KEY).await;
    wire.send(&body[..sent]).await;
    eventually("the parts", async || {
        sandbox.stat("parts_uploaded").await == before + parts
    })
    .await;
    wire
}

async fn hang_up(proxy: &Proxy, wire: Wire) {
    let failed = proxy.process.output().matches("upload failed").count();
    drop(wire);
    proxy.process.lines_with("upload failed", failed + 1).await;
}

/// The entries of the proxy's SQLite file whose names start with `prefix`.
fn stored(proxy: &Proxy, prefix: &str) -> Vec<String> {
    let store = rusqlite::Connection::open(proxy.setup.path("state/state.db")).unwrap();
    let mut query = store
        .prepare("SELECT value FROM entries WHERE key LIKE ? || '%'")
        .unwrap();
    let values = query
        .query_map([prefix], |row| row.get::<_, Vec<u8>>(0))
        .unwrap();
    values
        .map(|value| String::from_utf8_lossy(&value.unwrap()).into_owned())
        .collect()
}

async fn wait_until_recorded(proxy: &Proxy, event: &str, count: usize) {
    eventually("the record", async || {
        stored(proxy, "upload-journal|")
            .concat()
            .matches(event)
            .count()
            == count
    })
    .await;
}

async fn mails(sandbox: &Sandbox) -> Vec<Value> {
    let mails = sandbox.direct.fetch("/_sandbox/mails").await;
    mails
        .as_array()
        .unwrap()
        .iter()
        .map(|mail| mail["to"].clone())
        .collect()
}

fn single(bytes: &[u8]) -> Folder {
    Folder::from([("a".into(), bytes.to_vec())])
}

/// One package is left, it holds exactly `folder`, and its recipient has one mail.
async fn assert_delivered_once(
    sandbox: &Sandbox,
    proxy: &Client,
    receipt: &Value,
    folder: &Folder,
) {
    let package = receipt["package_id"].as_str().unwrap();
    assert!(
        unpack(
            &proxy
                .get(&format!("/files/packages/{package}/?tar"))
                .await
                .bytes
        ) == *folder
    );
    let list = proxy.fetch(&format!("/v1/packages/{package}/files")).await;
    let mut ids: Vec<_> = list
        .as_array()
        .unwrap()
        .iter()
        .filter(|item| item["kind"] == "file")
        .map(|item| &item["id"])
        .collect();
    ids.retain(|id| {
        receipt["files"]
            .as_array()
            .unwrap()
            .iter()
            .all(|file| file["id"] != **id)
    });
    assert!(ids.is_empty(), "{list}");
    let left = sandbox.stat("packages_created").await - sandbox.stat("packages_deleted").await;
    assert_eq!((left, sandbox.stat("packages_finalized").await), (1, 1));
    assert_eq!(mails(sandbox).await, ["editor@example.com"]);
}

async fn assert_continues(sandbox: &Sandbox, proxy: &Client, body: &[u8]) {
    let reply = send(proxy, FILE, body).await;
    assert_eq!(reply.header("idempotent-replayed"), None);
    assert_delivered_once(sandbox, proxy, &reply.ok(), &single(body)).await;
    assert_eq!(
        (
            sandbox.stat("bytes_uploaded").await,
            sandbox.stat("files_created").await
        ),
        (body.len() as u64, 1)
    );
}

#[tokio::test]
async fn a_new_key_is_uploaded_and_its_repeat_gets_the_first_receipt() {
    let (sandbox, mut proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    let first = send(&proxy, FILE, &body).await.ok();
    proxy.crash_and_restart().await;
    sandbox.take_requests().await;
    let again = proxy
        .with("idempotency-key", "\"k\"")
        .send("PUT", FILE, piped(&body))
        .await;
    assert_eq!(
        (
            again.status,
            again.header("idempotent-replayed"),
            &again.json
        ),
        (201, Some("true"), &first)
    );
    assert!(
        sandbox
            .take_requests()
            .await
            .iter()
            .all(|call| call.method == "GET")
    );
    assert_eq!(sandbox.stat("parts_uploaded").await, 10);
    assert_delivered_once(&sandbox, &proxy, &first, &single(&body)).await;
}

#[tokio::test]
async fn a_link_comes_back_in_the_repeated_receipt() {
    let (sandbox, proxy) = start().await;
    let first = send(&proxy, "/files/new/a?manifest", b"abc").await.ok();
    assert!(
        first["link"].is_string()
            && send(&proxy, "/files/new/a?manifest", b"abc").await.ok() == first
    );
    assert_eq!(sandbox.stat("links_created").await, 1);
}

#[tokio::test]
async fn a_hang_up_is_continued_with_nothing_sent_twice() {
    let (sandbox, proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    for (sent, parts) in [(3 * PART + 9, 3), (8 * PART, 5)] {
        hang_up(
            &proxy,
            begin(&sandbox, &proxy, FILE, &body, sent, parts).await,
        )
        .await;
    }
    assert_continues(&sandbox, &proxy, &body).await;
}

#[tokio::test]
async fn kill_9_is_continued_with_nothing_sent_twice() {
    let (sandbox, mut proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    let _wire = begin(&sandbox, &proxy, FILE, &body, 8 * PART, 8).await;
    wait_until_recorded(&proxy, "stored", 8).await;
    proxy.crash_and_restart().await;
    assert_continues(&sandbox, &proxy, &body).await;
}

#[tokio::test]
async fn sigterm_keeps_the_package_and_says_how_much_of_it() {
    let (sandbox, mut proxy) =
        start_with_small_parts(|setup| setup.env("MASV_PROXY_SHUTDOWN__DEADLINE", "0s")).await;
    let body = noise(TEN_PARTS, 1);
    let mut wire = begin(&sandbox, &proxy, FILE, &body, 8 * PART, 8).await;
    wait_until_recorded(&proxy, "stored", 8).await;
    proxy.process.signal(Signal::SIGTERM);
    let refusal = reply_on(&mut wire).await;
    assert!(
        refusal.starts_with("HTTP/1.1 503") && refusal.contains("32.0 KiB of this body is kept"),
        "{refusal}"
    );
    assert!(
        refusal.contains("Send the same request again to continue"),
        "{refusal}"
    );
    proxy.process.exit_code().await;
    assert_continues(&sandbox, &*proxy.setup.ready().await, &body).await;
}

#[tokio::test]
async fn an_outage_that_outlasts_the_retries_is_continued() {
    let (sandbox, proxy) =
        start_with_small_parts(|setup| setup.env("MASV_PROXY_FILES__PARALLEL", "1")).await;
    let body = noise(TEN_PARTS, 1);
    sandbox.fault(json!({ "method": "PUT", "path": "/_storage/", "skip": 8, "drop": "before", "times": 99 })).await;
    assert!(
        send(&proxy, FILE, &body)
            .await
            .problem(502, "storage_error")
            .contains("32.0 KiB")
    );
    sandbox
        .direct
        .send("DELETE", "/_sandbox/faults", "")
        .await
        .ok();
    assert_continues(&sandbox, &proxy, &body).await;
}

#[tokio::test]
async fn a_tar_with_a_refused_entry_is_continued_without_it() {
    let (sandbox, proxy) = start().await;
    let folder = Folder::from([("a".into(), noise(TEN_PARTS, 1)), ("b".into(), noise(9, 2))]);
    let mut refused = folder.clone();
    refused.insert("b/below".into(), Vec::new());
    send(&proxy, FOLDER, &pack(&refused))
        .await
        .problem(409, "file_exists");
    assert_delivered_once(
        &sandbox,
        &proxy,
        &send(&proxy, FOLDER, &pack(&folder)).await.ok(),
        &folder,
    )
    .await;
    assert_eq!(sandbox.stat("bytes_uploaded").await, TEN_PARTS as u64 + 9);
}

#[tokio::test]
async fn a_new_request_takes_over_from_one_that_is_under_way() {
    let (sandbox, proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    let mut old = begin(&sandbox, &proxy, FILE, &body, 8 * PART, 8).await;
    assert_continues(&sandbox, &proxy, &body).await;
    let refusal = reply_on(&mut old).await;
    assert!(
        refusal.starts_with("HTTP/1.1 409") && refusal.contains("upload_superseded"),
        "{refusal}"
    );
}

#[tokio::test]
async fn requests_that_start_at_once_deliver_once() {
    let (sandbox, proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    let replies = futures_util::future::join_all((0..6).map(|_| send(&proxy, FILE, &body))).await;
    let (delivered, refused): (Vec<_>, Vec<_>) =
        replies.into_iter().partition(|reply| reply.status == 201);
    for reply in &refused {
        reply.problem(409, "upload_superseded");
    }
    assert!(
        delivered
            .iter()
            .all(|reply| reply.json == delivered[0].json)
    );
    assert_delivered_once(&sandbox, &proxy, &delivered[0].json, &single(&body)).await;
}

#[tokio::test]
async fn a_client_that_hangs_up_after_its_last_byte_gets_the_receipt_with_its_retry() {
    let (sandbox, proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    sandbox
        .fault(json!({ "path": "/finalize", "hold": true }))
        .await;
    drop(begin(&sandbox, &proxy, FILE, &body, body.len(), 10).await);
    eventually("the delivery", async || {
        sandbox.release().await;
        sandbox.stat("packages_finalized").await == 1
    })
    .await;
    assert_delivered_once(
        &sandbox,
        &proxy,
        &send(&proxy, FILE, &body).await.ok(),
        &single(&body),
    )
    .await;
    assert_eq!(sandbox.stat("parts_uploaded").await, 10);
}

#[tokio::test]
async fn a_delivered_key_refuses_other_files() {
    let (sandbox, proxy) = start().await;
    let folder = Folder::from([
        ("a".into(), noise(THREE_PARTS, 1)),
        ("b".into(), noise(9, 2)),
        ("c/".into(), vec![]),
    ]);
    let first = send(&proxy, FOLDER, &pack(&folder)).await.ok();
    for (path, content) in [
        ("a", Some(noise(THREE_PARTS, 3))),
        ("b", None),
        ("c/", None),
        ("d", Some(vec![])),
        ("e/", Some(vec![])),
    ] {
        let mut other = folder.clone();
        other.remove(path);
        other.extend(content.map(|content| (path.to_owned(), content)));
        send(&proxy, FOLDER, &pack(&other))
            .await
            .problem(422, "idempotency_key_reused");
    }
    assert_eq!(send(&proxy, FOLDER, &pack(&folder)).await.ok(), first);
    assert_delivered_once(&sandbox, &proxy, &first, &folder).await;
}

#[tokio::test]
async fn a_key_in_any_state_refuses_another_path_query_or_password_before_the_body() {
    let (sandbox, proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    let assert_refused = async || {
        for (target, more) in [
            ("/files/new/b?to=editor@example.com", ""),
            ("/files/new/a?to=other@example.com", ""),
            ("/files/packages/package-draft/a", ""),
            (FILE, "x-link-password: p\r\n"),
        ] {
            let reply = reply_on(
                &mut begin_put(
                    &proxy,
                    target,
                    9,
                    &format!("{KEY}expect: 100-continue\r\n{more}"),
                )
                .await,
            )
            .await;
            assert!(
                reply.starts_with("HTTP/1.1 422") && reply.contains("idempotency_key_reused"),
                "{target}: {reply}"
            );
        }
    };
    let wire = begin(&sandbox, &proxy, FILE, &body, PART, 1).await;
    assert_refused().await;
    hang_up(&proxy, wire).await;
    assert_refused().await;
    assert_continues(&sandbox, &proxy, &body).await;
    assert_refused().await;
}

#[tokio::test]
async fn a_request_that_was_refused_before_it_added_anything_has_not_used_up_its_key() {
    let (_sandbox, proxy) = start().await;
    send(&proxy, "/files/new/a?team=nobody", b"abc")
        .await
        .problem(404, "not_found");
    send(&proxy, "/files/packages/package-sample/hello.txt", b"abc")
        .await
        .problem(409, "file_exists");
    send(&proxy, FILE, b"abc").await.ok();
}

#[tokio::test]
async fn a_key_belongs_to_one_client_of_one_account() {
    let clients = [
        ("one", r#"role = "upload""#),
        ("other", r#"role = "upload""#),
    ];
    let (sandbox, proxy) = start_with_small_parts(|setup| setup.clients(&clients, "")).await;
    let same_name = proxy
        .setup
        .clone()
        .env("MASV_API_KEY", "other-api-key")
        .env("MASV_TEAM_ID", "team-other");
    let other_account = same_name.ready().await;
    for _ in 0..2 {
        for client in [
            proxy.as_client(1),
            proxy.as_client(2),
            other_account.as_client(1),
        ] {
            send(&client, FILE, b"abc").await.ok();
        }
    }
    assert_eq!(sandbox.stat("packages_finalized").await, 3);
}

#[tokio::test]
async fn portals_and_open_packages_are_continued_too() {
    let from = "a?from=me@example.com";
    for target in [
        format!("/files/portals/open/{from}"),
        format!("/files/portals/foreign/{from}"),
        "/files/packages/package-draft/a".into(),
    ] {
        let (sandbox, mut proxy) = start().await;
        let body = noise(TEN_PARTS, 1);
        sandbox.set(json!({ "lists_completed": false })).await;
        hang_up(
            &proxy,
            begin(&sandbox, &proxy, &target, &body, 8 * PART, 8).await,
        )
        .await;
        wait_until_recorded(&proxy, "stored", 8).await;
        proxy.crash_and_restart().await;
        let first = send(&proxy, &target, &body).await.ok();
        assert_eq!(send(&proxy, &target, &body).await.ok(), first);
        let counts = [
            sandbox.stat("parts_uploaded").await,
            sandbox.stat("files_created").await,
            sandbox.stat("files_finalized").await,
        ];
        assert_eq!(counts, [10, 1, 1], "{target}");
    }
}

#[tokio::test]
async fn a_store_that_cannot_record_refuses_a_key_before_the_body_and_nothing_else() {
    let (sandbox, proxy) =
        start_with(|setup| setup.env("MASV_PROXY_STATE_DIR", "/dev/null/state")).await;
    let reply =
        reply_on(&mut begin_put(&proxy, FILE, 9, &format!("{KEY}expect: 100-continue\r\n")).await)
            .await;
    assert!(
        reply.starts_with("HTTP/1.1 503") && reply.contains("store_unavailable"),
        "{reply}"
    );
    assert_eq!(sandbox.stat("packages_created").await, 0);
    put(&proxy, FILE, "abc").await;
    put(&proxy, "/files/packages/package-draft/a", "abc").await;
}
