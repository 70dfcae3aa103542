//! Uploads that meet a fault: they either arrive whole, or nothing is finalized.

use super::content::noise;
use super::*;

/// The requests of an upload with one file, as the sandbox's faults match them.
const STEPS: [(&str, &str, &str, usize); 8] = [
    ("create the package", "POST", "/packages", 0),
    ("create the link", "POST", "/links", 0),
    ("add the file", "POST", "/files", 0),
    ("start the multipart upload", "POST", "/_storage/", 0),
    ("get blueprints", "POST", "/files/", 0),
    ("send a part", "PUT", "/_storage/", 1),
    ("finalize the file", "POST", "/finalize", 0),
    ("finalize the package", "POST", "/finalize", 1),
];

async fn start_with_fault(step: usize, mut fault: Value) -> (Sandbox, Proxy) {
    let (sandbox, proxy) = start().await;
    small_parts(&sandbox).await;
    let (_, method, path, skip) = STEPS[step];
    (fault["method"], fault["path"], fault["skip"]) = (method.into(), path.into(), skip.into());
    sandbox.fault(fault).await;
    (sandbox, proxy)
}

async fn upload(client: &Client) -> Reply {
    client
        .send("PUT", "/files/new/a", noise(THREE_PARTS, 1))
        .await
}

async fn assert_arrived_once(proxy: &Proxy, receipt: Reply, case: &str) {
    assert_eq!(receipt.status, 201, "{case}: {}", receipt.text());
    let package = receipt.json["package_id"].as_str().unwrap();
    assert!(
        proxy
            .get(&format!("/files/packages/{package}/a"))
            .await
            .bytes
            == noise(THREE_PARTS, 1),
        "{case}"
    );
    let list = proxy.fetch(&format!("/v1/packages/{package}/files")).await;
    assert_eq!(
        list.as_array()
            .unwrap()
            .iter()
            .filter(|item| item["kind"] == "file")
            .count(),
        1,
        "{case}"
    );
}

async fn meet_once_at_every_step(fault: Value) {
    for (step, (name, ..)) in STEPS.into_iter().enumerate() {
        let (sandbox, proxy) = start_with_fault(step, fault.clone()).await;
        let reply = upload(&proxy).await;
        // Nothing tells whether the first two took effect, so they are not repeated. No byte has been sent by then.
        if step < 2 {
            assert_eq!(
                (reply.status, sandbox.stat("packages_finalized").await),
                (502, 0),
                "{name}"
            );
            assert!(
                reply.text().contains("Nothing was sent"),
                "{name}: {}",
                reply.text()
            );
        } else {
            assert_arrived_once(&proxy, reply, name).await;
            assert_eq!(
                (
                    sandbox.stat("packages_created").await,
                    sandbox.stat("packages_finalized").await
                ),
                (1, 1)
            );
        }
    }
}

#[tokio::test]
async fn a_5xx_at_any_step() {
    meet_once_at_every_step(json!({ "status": 503 })).await;
}

#[tokio::test]
async fn a_cut_before_any_step_takes_effect() {
    meet_once_at_every_step(json!({ "drop": "before" })).await;
}

#[tokio::test]
async fn a_cut_after_any_step_takes_effect() {
    meet_once_at_every_step(json!({ "drop": "after" })).await;
}

#[tokio::test]
async fn a_url_that_expires_at_either_storage_step_is_replaced() {
    for step in [3, 5] {
        let (sandbox, proxy) = start_with_fault(step, json!({ "hold": true })).await;
        let expire = async {
            let held = if step == 3 { 1 } else { 4 };
            eventually("the held request", async || {
                sandbox.stat("storage_requests").await == held
            })
            .await;
            sandbox.control("storage/expire", json!({})).await;
            sandbox.release().await;
        };
        assert_arrived_once(
            &proxy,
            tokio::join!(upload(&proxy), expire).0,
            STEPS[step].0,
        )
        .await;
        assert!(sandbox.stat("storage_errors").await > 0);
    }
}

#[tokio::test]
async fn a_second_fault_while_an_entry_is_being_replaced() {
    for (step, first) in [
        (2, json!({ "drop": "after" })),
        (3, json!({ "status": 403 })),
    ] {
        for mut second in [json!({ "status": 503 }), json!({ "drop": "after" })] {
            let (sandbox, proxy) = start_with_fault(step, first.clone()).await;
            second["method"] = "DELETE".into();
            sandbox.fault(second).await;
            assert_arrived_once(&proxy, upload(&proxy).await, STEPS[step].0).await;
            assert_eq!(sandbox.stat("files_created").await, 2);
        }
    }
}

#[tokio::test]
async fn tokens_that_are_revoked_at_any_step_are_renewed() {
    for step in [1, 2, 4, 6, 7] {
        let (sandbox, proxy) = start_with_fault(step, json!({ "hold": true })).await;
        let (name, _, path, skip) = STEPS[step];
        let revoke = async {
            sandbox.wait_for_calls("POST", path, skip + 1).await;
            sandbox.revoke().await;
            sandbox.release().await;
        };
        assert_arrived_once(&proxy, tokio::join!(upload(&proxy), revoke).0, name).await;
        assert!(sandbox.stat("refused_tokens").await > 0, "{name}");
    }
}

#[tokio::test]
async fn a_429_at_any_step_is_waited_out() {
    for (step, (name, ..)) in STEPS.into_iter().enumerate() {
        let fault = json!({ "status": 429, "headers": { "retry-after": "0" } });
        let (_sandbox, proxy) = start_with_fault(step, fault).await;
        assert_arrived_once(&proxy, upload(&proxy).await, name).await;
    }
}

#[tokio::test]
async fn a_step_that_keeps_failing_finalizes_nothing_and_says_what_is_left() {
    for (step, (name, ..)) in STEPS.into_iter().enumerate().skip(1) {
        let (sandbox, proxy) = start_with_fault(step, json!({ "status": 500, "times": 99 })).await;
        let reply = upload(&proxy).await;
        let (left, deleted) = if step == 7 {
            ("may not be finalized", 0)
        } else {
            ("package was deleted", 1)
        };
        assert!(
            reply.status == 502 && reply.text().contains(left),
            "{name}: {}",
            reply.text()
        );
        assert_eq!(
            (
                sandbox.stat("packages_finalized").await,
                sandbox.stat("packages_deleted").await
            ),
            (0, deleted)
        );
    }
}

#[tokio::test]
async fn a_part_that_arrives_corrupt_is_sent_again_or_fails_the_upload() {
    let (sandbox, proxy) = start_with_fault(5, json!({ "corrupt": true })).await;
    assert_arrived_once(&proxy, upload(&proxy).await, "once").await;
    assert_eq!(sandbox.stat("parts_uploaded").await, 4);

    let (sandbox, proxy) = start_with_fault(5, json!({ "corrupt": true, "times": 99 })).await;
    assert!(
        upload(&proxy)
            .await
            .problem(502, "storage_error")
            .contains("MD5")
    );
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn storage_that_is_not_s3_fails_clearly() {
    let (sandbox, proxy) = start_with_fault(3, json!({ "status": 201, "body": "" })).await;
    assert!(
        upload(&proxy)
            .await
            .problem(502, "upstream_error")
            .contains("no UploadId")
    );
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn urls_that_expire_and_tokens_that_die_in_mid_transfer_are_renewed() {
    let (sandbox, proxy) = start().await;
    small_parts(&sandbox).await;
    let bytes = noise(THREE_PARTS, 1);
    let mut wire = begin_put(&proxy, "/files/new/a", bytes.len(), "").await;
    wire.send(&bytes[..5000]).await;
    eventually("the first part", async || {
        sandbox.stat("parts_uploaded").await == 1
    })
    .await;
    sandbox.control("storage/expire", json!({})).await;
    sandbox.revoke().await;
    wire.send(&bytes[5000..]).await;

    let reply = reply_on(&mut wire).await;
    let receipt: Value = serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap();
    let package = receipt["package_id"].as_str().expect(&reply);
    assert!(sandbox.stat("storage_errors").await > 0 && sandbox.stat("refused_tokens").await > 0);
    assert!(
        proxy
            .get(&format!("/files/packages/{package}/a"))
            .await
            .bytes
            == bytes
    );
}

#[tokio::test]
async fn storage_that_goes_silent_is_given_up_on_and_tried_again() {
    let (sandbox, proxy) = start_with(|setup| setup.env("MASV_PROXY_TIMEOUTS__STALL", "1s")).await;
    sandbox
        .fault(json!({ "method": "PUT", "path": "/_storage/", "hold": true }))
        .await;
    assert_arrived_once(&proxy, upload(&proxy).await, "held").await;
    assert!(proxy.metric("file_retries_total").await >= 1.0);
}

#[tokio::test]
async fn a_client_that_hangs_up_finalizes_nothing() {
    let (sandbox, proxy) = start().await;
    small_parts(&sandbox).await;
    let with_length = "content-length: 9000\r\n\r\n";
    // The pipe is cut at the end of a chunk and of a part, where it looks most like an end.
    let chunked = "transfer-encoding: chunked\r\n\r\n1000\r\n";
    for (count, (framing, end)) in (1..).zip([(with_length, ""), (chunked, "\r\n")]) {
        let mut wire = Wire::to(&proxy).await;
        wire.send(format!(
            "PUT /files/new/a HTTP/1.1\r\nhost: localhost\r\n{framing}{}{end}",
            "x".repeat(4096)
        ))
        .await;
        eventually("the first part", async || {
            sandbox.stat("parts_uploaded").await == count
        })
        .await;
        drop(wire);
        proxy
            .process
            .lines_with("upload failed", count as usize)
            .await;
    }
    assert_eq!(sandbox.stat("files_finalized").await, 0);
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn an_http2_client_that_resets_its_stream_finalizes_nothing() {
    let (sandbox, proxy) = start().await;
    small_parts(&sandbox).await;
    let (mut client, connection) = h2::client::handshake(Wire::to(&proxy).await.0)
        .await
        .unwrap();
    tokio::spawn(connection);
    for (count, reason) in (1..).zip([h2::Reason::CANCEL, h2::Reason::NO_ERROR]) {
        let request = http::Request::put(format!("{}/files/new/a", proxy.origin))
            .body(())
            .unwrap();
        let (_reply, mut body) = client.send_request(request, false).unwrap();
        body.send_data(vec![1; 4096].into(), false).unwrap();
        eventually("the first part", async || {
            sandbox.stat("parts_uploaded").await == count
        })
        .await;
        body.send_reset(reason);
        proxy
            .process
            .lines_with("upload failed", count as usize)
            .await;
    }
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn a_client_that_goes_silent_gets_408() {
    let (sandbox, proxy) = start_with(|setup| setup.env("MASV_PROXY_TIMEOUTS__STALL", "1s")).await;
    let mut wire = begin_put(&proxy, "/files/new/a", 9, "").await;
    wire.send("abc").await;
    assert!(reply_on(&mut wire).await.contains("request_timeout"));
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn a_failed_upload_into_an_open_package_can_be_repeated() {
    let (sandbox, proxy) = start_with_fault(5, json!({ "status": 404 })).await;
    let target = "/files/packages/package-draft/a";
    let failed = proxy.send("PUT", target, noise(THREE_PARTS, 1)).await;
    assert!(
        failed
            .problem(502, "storage_error")
            .contains("No file was added")
    );
    assert_eq!(
        proxy.fetch("/v1/packages/package-draft/files").await,
        json!([])
    );
    put(&proxy, target, "abc").await;
    assert_eq!(sandbox.stat("packages_deleted").await, 0);
}

#[tokio::test]
async fn the_role_upload_cleans_up_after_itself() {
    let (sandbox, proxy) =
        start_with(|setup| setup.clients(&[("ingest", r#"role = "upload""#)], "")).await;
    for target in [
        "/files/new/a",
        "/files/portals/foreign/a?from=me@example.com",
    ] {
        sandbox
            .fault(json!({ "method": "PUT", "path": "/_storage/", "status": 404 }))
            .await;
        let failed = proxy.as_client(1).send("PUT", target, "abc").await;
        assert!(
            failed
                .problem(502, "storage_error")
                .contains("package was deleted"),
            "{target}"
        );
    }
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn an_entry_that_masv_never_confirmed_is_taken_out_of_an_open_package() {
    let (sandbox, proxy) = start_with_fault(2, json!({ "drop": "after", "times": 99 })).await;
    let failed = proxy
        .send("PUT", "/files/packages/package-draft/a", "abc")
        .await;
    assert!(
        failed
            .problem(502, "upstream_interrupted")
            .contains("No file was added")
    );
    assert_eq!(sandbox.stat("files_created").await, 3);
    assert_eq!(
        proxy.fetch("/v1/packages/package-draft/files").await,
        json!([])
    );
}

#[tokio::test]
async fn a_package_that_cannot_be_deleted_is_named() {
    let (sandbox, proxy) = start_with_fault(5, json!({ "status": 404 })).await;
    sandbox
        .fault(json!({ "method": "DELETE", "status": 500, "times": 99 }))
        .await;
    let detail = upload(&proxy).await.problem(502, "storage_error");
    let package = detail
        .split("package ")
        .nth(1)
        .unwrap()
        .split(' ')
        .next()
        .unwrap();
    assert_eq!(
        proxy.fetch(&format!("/v1/packages/{package}")).await["state"],
        "new",
        "{detail}"
    );
}

#[tokio::test]
async fn clean_up_outlasts_a_refusal() {
    for target in ["/files/packages/package-draft/a", "/files/new/a"] {
        for mut fault in [
            json!({ "status": 429, "headers": { "retry-after": "0" } }),
            json!({ "status": 503 }),
            json!({ "drop": "after" }),
        ] {
            let (sandbox, proxy) = start_with_fault(5, json!({ "status": 404 })).await;
            fault["method"] = "DELETE".into();
            sandbox.fault(fault).await;
            let detail = proxy
                .send("PUT", target, noise(THREE_PARTS, 1))
                .await
                .problem(502, "storage_error");
            assert!(
                detail.contains("No file was added") || detail.contains("package was deleted"),
                "{detail}"
            );
            assert_nothing_is_left(&sandbox).await;
            assert_eq!(
                proxy.fetch("/v1/packages/package-draft/files").await,
                json!([])
            );
            put(&proxy, target, "abc").await;
        }
    }
}

#[tokio::test]
async fn a_clean_up_that_keeps_failing_is_finished_by_the_next_sweep() {
    let (sandbox, mut proxy) = start_with_fault(5, json!({ "status": 404 })).await;
    sandbox
        .fault(json!({ "method": "DELETE", "status": 503, "times": 3 }))
        .await;
    assert!(
        upload(&proxy)
            .await
            .problem(502, "storage_error")
            .contains("could not be deleted")
    );
    proxy.crash_and_restart().await;
    proxy
        .process
        .line_with("removed what an interrupted upload had left")
        .await;
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn a_file_that_may_be_finalized_keeps_its_package() {
    let (sandbox, proxy) = start_with_fault(6, json!({ "drop": "after" })).await;
    sandbox.set(json!({ "lists_completed": false })).await;
    assert!(
        upload(&proxy)
            .await
            .problem(502, "upstream_error")
            .contains("is kept")
    );
    assert_eq!(
        (
            sandbox.stat("packages_deleted").await,
            sandbox.stat("packages_finalized").await
        ),
        (0, 0)
    );
}

#[tokio::test]
async fn an_upload_that_fails_halfway_does_not_say_that_nothing_was_sent() {
    let (_sandbox, proxy) = start_with_fault(6, json!({ "status": 500, "times": 99 })).await;
    let detail = upload(&proxy).await.problem(502, "upstream_error");
    assert!(
        detail.contains("Nothing was delivered") && !detail.contains("Nothing was sent"),
        "{detail}"
    );
}
