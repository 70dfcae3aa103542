//! What a repeat and the sweep make of the state that MASV shows, or fails to show.

use super::sweep::{restart_with_short_keys, wait_until_swept};
use super::*;

/// Leaves a package that has all its files, and returns its id.
async fn interrupt_before_finalizing(sandbox: &Sandbox, proxy: &Proxy) -> String {
    sandbox
        .fault(json!({ "path": "/finalize", "skip": 1, "status": 400 }))
        .await;
    let detail = send(proxy, FILE, b"abc")
        .await
        .problem(400, "upstream_refused");
    let (_, rest) = detail.split_once("in the package ").unwrap();
    rest.split(' ').next().unwrap().to_owned()
}

async fn finalize_by_hand(proxy: &Proxy, package: &str) {
    proxy
        .send("POST", &format!("/v1/packages/{package}/finalize"), "")
        .await
        .ok();
}

#[tokio::test]
async fn an_archived_package_counts_as_deleted() {
    for body in [b"abc", b"xyz"] {
        let (sandbox, proxy) = start().await;
        sandbox.set(json!({ "archives_deleted": true })).await;
        let deleted = interrupt_before_finalizing(&sandbox, &proxy).await;
        proxy
            .send("DELETE", &format!("/v1/packages/{deleted}"), "")
            .await
            .ok();
        let receipt = send(&proxy, FILE, body).await.ok();
        assert_ne!(receipt["package_id"], deleted);
        assert_delivered_once(&sandbox, &proxy, &receipt, &single(body)).await;
    }
}

#[tokio::test]
async fn without_the_guessed_route_the_state_is_read_at_the_vendors() {
    let (sandbox, proxy) = start().await;
    sandbox.set(json!({ "shows_package": false })).await;
    sandbox
        .fault(json!({ "path": "/finalize", "skip": 1, "drop": "after" }))
        .await;
    let receipt = send(&proxy, FILE, b"abc").await.ok();
    let look_up = format!(
        "GET {TEAM_PACKAGES}/{}",
        receipt["package_id"].as_str().unwrap()
    );
    let calls = sandbox.take_calls().await;
    assert!(calls.last().unwrap().starts_with(&look_up), "{calls:?}");
    assert_eq!(mails(&sandbox).await, ["editor@example.com"]);
}

#[tokio::test]
async fn the_sweep_keeps_a_package_that_was_finalized_by_hand_without_the_guessed_route() {
    let (sandbox, mut proxy) = start().await;
    sandbox.set(json!({ "shows_package": false })).await;
    finalize_by_hand(&proxy, &interrupt_before_finalizing(&sandbox, &proxy).await).await;
    restart_with_short_keys(&mut proxy).await;
    wait_until_swept(&proxy).await;
    assert_eq!(sandbox.stat("packages_deleted").await, 0);
}

#[tokio::test]
async fn the_sweep_keeps_a_package_for_as_long_as_masv_does_not_show_its_state() {
    // This role may not list packages.
    let clients = [("ingest", "role = 'upload'")];
    let (sandbox, mut proxy) = start_with_small_parts(|setup| setup.clients(&clients, "")).await;
    let tar = pack(&single(b"abc"));
    send(&proxy.as_client(1), FOLDER, &tar[..1024])
        .await
        .problem(400, "invalid_tar");
    sandbox
        .set(json!({ "shows_package": false, "lookup": "missing" }))
        .await;
    restart_with_short_keys(&mut proxy).await;
    proxy
        .process
        .lines_with("MASV does not show its state", 2)
        .await;
    assert_eq!(sandbox.stat("packages_deleted").await, 0);

    sandbox.set(json!({ "shows_package": true })).await;
    wait_until_swept(&proxy).await;
    assert_eq!(sandbox.stat("packages_deleted").await, 1);
}

#[tokio::test]
async fn a_failed_upload_with_no_key_keeps_a_package_that_was_finalized_by_hand() {
    let (sandbox, proxy) = start().await;
    let tar = pack(&Folder::from([
        ("a".into(), noise(9, 1)),
        ("b".into(), noise(9, 2)),
    ]));
    let mut wire = begin_put(&proxy, FOLDER, tar.len(), "").await;
    wire.send(&tar[..1024]).await;
    eventually("the file", async || {
        sandbox.stat("files_finalized").await == 1
    })
    .await;
    let status = proxy.fetch("/_proxy/status").await;
    finalize_by_hand(
        &proxy,
        status["transfers"][0]["package_id"].as_str().unwrap(),
    )
    .await;
    wire.send(&tar[1024..]).await;
    let refusal = reply_on(&mut wire).await;
    assert!(
        refusal.starts_with("HTTP/1.1 400") && !refusal.contains("Nothing was delivered"),
        "{refusal}"
    );
    assert_eq!(sandbox.stat("packages_deleted").await, 0);
}

#[tokio::test]
async fn a_retry_that_fails_early_does_not_make_a_key_forget_its_open_package() {
    let (sandbox, proxy) = start().await;
    let target = "/files/packages/package-draft/a";
    let body = noise(TEN_PARTS, 1);
    hang_up(
        &proxy,
        begin(&sandbox, &proxy, target, &body, 8 * PART, 8).await,
    )
    .await;
    let mut absurd = begin_put(&proxy, target, 1 << 60, KEY).await;
    assert!(reply_on(&mut absurd).await.contains("file_too_large"));

    send(&proxy, target, &body).await.ok();
    assert_eq!(sandbox.stat("parts_uploaded").await, 10);
    let list = proxy.fetch("/v1/packages/package-draft/files").await;
    assert_eq!(list.as_array().unwrap().len(), 1, "{list}");
}
