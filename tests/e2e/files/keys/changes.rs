//! An interrupted upload whose source has changed since, or of which MASV has lost something.

use super::*;

fn changed(mut bytes: Vec<u8>, at: usize) -> Vec<u8> {
    bytes[at] ^= 1;
    bytes
}

#[tokio::test]
async fn only_the_changed_and_the_missing_parts_of_an_unfinished_file_are_sent() {
    let (sandbox, proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    hang_up(
        &proxy,
        begin(&sandbox, &proxy, FILE, &body, 8 * PART, 8).await,
    )
    .await;
    let body = changed(changed(body, 2 * PART), 5 * PART);
    assert_delivered_once(
        &sandbox,
        &proxy,
        &send(&proxy, FILE, &body).await.ok(),
        &single(&body),
    )
    .await;
    assert_eq!(sandbox.stat("parts_uploaded").await, 8 + 2 + 2);
}

#[tokio::test]
async fn the_package_ends_up_as_a_fresh_upload_of_the_last_body_would_leave_it() {
    let (sandbox, proxy) = start().await;
    let file = |name: &str, parts: usize| (name.to_owned(), noise(parts * PART, name.len() as u64));
    let first = Folder::from([
        file("changes-late", 3),
        file("grows", 2),
        file("same", 3),
        file("small", 1),
        file("vanishes", 1),
        file("was-a-file", 1),
    ]);
    let tar = pack(&first);
    let wire = begin(&sandbox, &proxy, FOLDER, &tar, tar.len() - 1024, 11).await;
    eventually("the files", async || {
        sandbox.stat("files_finalized").await == 6
    })
    .await;
    hang_up(&proxy, wire).await;

    let last = Folder::from([
        (
            "changes-late".into(),
            changed(first["changes-late"].clone(), 3 * PART - 1),
        ),
        file("grows", 3),
        file("new", 1),
        file("same", 3),
        ("small".into(), changed(first["small"].clone(), 0)),
        file("was-a-file/", 0),
    ]);
    assert_delivered_once(
        &sandbox,
        &proxy,
        &send(&proxy, FOLDER, &pack(&last)).await.ok(),
        &last,
    )
    .await;
    assert_eq!(sandbox.stat("parts_uploaded").await, 11 + 3 + 3 + 1 + 1);
}

#[tokio::test]
async fn a_pipe_that_has_become_shorter_or_longer_arrives_as_it_is_now() {
    for length in [2 * PART, 2 * PART + 9, TEN_PARTS] {
        let (sandbox, proxy) = start().await;
        let body = noise(TEN_PARTS, 1);
        let mut wire = Wire::to(&proxy).await;
        wire.send(format!("PUT {FILE} HTTP/1.1\r\nhost: localhost\r\n{KEY}transfer-encoding: chunked\r\n\r\n5000\r\n"))
            .await;
        wire.send(&body[..5 * PART]).await;
        eventually("the parts", async || {
            sandbox.stat("parts_uploaded").await == 5
        })
        .await;
        hang_up(&proxy, wire).await;
        let receipt = proxy
            .with("idempotency-key", "k")
            .send("PUT", FILE, piped(&body[..length]))
            .await
            .ok();
        assert_delivered_once(&sandbox, &proxy, &receipt, &single(&body[..length])).await;
    }
}

#[tokio::test]
async fn a_file_with_a_new_date_is_sent_with_that_date() {
    let (sandbox, proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    hang_up(
        &proxy,
        begin(&sandbox, &proxy, FILE, &body, 8 * PART, 8).await,
    )
    .await;
    let receipt = send(
        &proxy.with("last-modified", "2001-09-09T01:46:40Z"),
        FILE,
        &body,
    )
    .await
    .ok();
    assert_delivered_once(&sandbox, &proxy, &receipt, &single(&body)).await;
    let list = proxy
        .fetch(&format!(
            "/v1/packages/{}/files",
            receipt["package_id"].as_str().unwrap()
        ))
        .await;
    assert_eq!(list[0]["last_modified"], "2001-09-09T01:46:40Z");
}

#[tokio::test]
async fn a_lost_upload_id_starts_its_file_over_whoever_notices_and_with_or_without_a_disk() {
    for (check, temp_dir) in [
        ("api", "/tmp"),
        ("storage", "/tmp"),
        ("api", "/dev/null"),
        ("storage", "/dev/null"),
    ] {
        let (sandbox, proxy) =
            start_with_small_parts(|setup| setup.env("MASV_PROXY_FILES__TEMP_DIR", temp_dir)).await;
        let body = noise(TEN_PARTS, 1);
        sandbox.set(json!({ "upload_id_check": check })).await;
        hang_up(
            &proxy,
            begin(&sandbox, &proxy, FILE, &body, 8 * PART, 8).await,
        )
        .await;
        sandbox.control("uploads/expire", json!({})).await;
        assert_delivered_once(
            &sandbox,
            &proxy,
            &send(&proxy, FILE, &body).await.ok(),
            &single(&body),
        )
        .await;
        assert_eq!(
            (
                sandbox.stat("parts_uploaded").await,
                sandbox.stat("packages_created").await
            ),
            (18, 1)
        );
    }
}

#[tokio::test]
async fn a_masv_that_continues_no_upload_gets_the_file_from_its_start() {
    let (sandbox, proxy) = start().await;
    let body = noise(TEN_PARTS, 1);
    sandbox.set(json!({ "continue_uploads": false })).await;
    hang_up(
        &proxy,
        begin(&sandbox, &proxy, FILE, &body, 8 * PART, 8).await,
    )
    .await;
    assert_delivered_once(
        &sandbox,
        &proxy,
        &send(&proxy, FILE, &body).await.ok(),
        &single(&body),
    )
    .await;
}

#[tokio::test]
async fn an_upload_id_that_is_lost_after_the_last_part_starts_its_file_over() {
    let (sandbox, proxy) = start().await;
    let body = noise(THREE_PARTS, 1);
    sandbox
        .fault(json!({ "path": "/finalize", "status": 500, "times": 3 }))
        .await;
    send(&proxy, FILE, &body)
        .await
        .problem(502, "upstream_error");
    sandbox.control("uploads/expire", json!({})).await;
    assert_delivered_once(
        &sandbox,
        &proxy,
        &send(&proxy, FILE, &body).await.ok(),
        &single(&body),
    )
    .await;
}

#[tokio::test]
async fn with_no_disk_a_finalized_file_that_has_changed_takes_one_more_request() {
    let (sandbox, proxy) =
        start_with_small_parts(|setup| setup.env("MASV_PROXY_FILES__TEMP_DIR", "/dev/null")).await;
    let body = noise(THREE_PARTS, 1);
    sandbox
        .fault(json!({ "path": "/finalize", "skip": 1, "status": 400 }))
        .await;
    send(&proxy, FILE, &body)
        .await
        .problem(400, "upstream_refused");
    let body = changed(body, THREE_PARTS - 1);
    send(&proxy, FILE, &body).await.problem(503, "send_again");
    assert_delivered_once(
        &sandbox,
        &proxy,
        &send(&proxy, FILE, &body).await.ok(),
        &single(&body),
    )
    .await;
}

#[tokio::test]
async fn a_lost_package_starts_over() {
    for target in [
        FILE,
        "/files/portals/open/a?from=me@example.com",
        "/files/portals/foreign/a?from=me@example.com",
    ] {
        let (sandbox, proxy) = start().await;
        let body = noise(TEN_PARTS, 1);
        let wire = begin(&sandbox, &proxy, target, &body, 8 * PART, 8).await;
        let lost = proxy.fetch("/_proxy/status").await["transfers"][0]["package_id"]
            .as_str()
            .unwrap()
            .to_owned();
        hang_up(&proxy, wire).await;
        proxy
            .send("DELETE", &format!("/v1/packages/{lost}"), "")
            .await
            .ok();
        assert_ne!(send(&proxy, target, &body).await.ok()["package_id"], lost);
        assert_eq!(
            (
                sandbox.stat("parts_uploaded").await,
                sandbox.stat("packages_finalized").await
            ),
            (18, 1)
        );
    }
}
