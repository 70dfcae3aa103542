//! An upload whose client has sent all of its body and then gives up, as `curl -m 2 --retry 2` does.

use super::*;
use crate::support::certs::Certs;

const TARGET: &str = "/files/new/a?to=editor@example.com";

/// Makes MASV hold the call that finalizes the file, which comes before the one for the package.
async fn hold_last_step_of_the_file(sandbox: &Sandbox) {
    sandbox
        .fault(json!({ "path": "/finalize", "hold": true }))
        .await;
}

async fn assert_removed(sandbox: &Sandbox, proxy: &Proxy) {
    let line = proxy.process.line_with("upload failed").await;
    assert!(line.contains("invalid_body"), "{line}");
    assert_nothing_is_left(sandbox).await;
    assert_eq!(sandbox.mails().await.len(), 0);
}

#[tokio::test]
async fn with_no_key_it_is_removed_and_the_retry_is_mailed_once() {
    for target in [TARGET, "/files/portals/open/a?from=me@example.com"] {
        let (sandbox, proxy) = start().await;
        hold_last_step_of_the_file(&sandbox).await;
        let mut wire = begin_put(&proxy, target, 3, "").await;
        wire.send("abc").await;
        sandbox.wait_for_calls("POST", "/finalize", 1).await;
        drop(wire);
        sandbox.release().await;
        assert_removed(&sandbox, &proxy).await;

        put(&proxy, target, "abc").await;
        assert_eq!(sandbox.stat("packages_finalized").await, 1);
    }
}

#[tokio::test]
async fn a_request_that_is_cancelled_over_http2_and_tls_is_removed() {
    let certs = Certs::generate();
    let (sandbox, proxy) = start_with(|setup| {
        setup
            .config(&certs.server_settings())
            .env("MASV_PROXY_LISTEN", "tls:127.0.0.1:0")
    })
    .await;
    let client = certs.client(&proxy.origin, Some(certs.issue("app", &[])));
    hold_last_step_of_the_file(&sandbox).await;
    tokio::select! {
        reply = client.send("PUT", TARGET, "abc") => panic!("{}", reply.text()),
        () = sandbox.wait_for_calls("POST", "/finalize", 1) => {}
    }
    proxy.process.line_with("status=499").await;
    sandbox.release().await;
    assert_removed(&sandbox, &proxy).await;
}

#[tokio::test]
async fn a_finalize_call_that_masv_put_off_is_not_repeated_for_a_client_that_has_gone() {
    let (sandbox, proxy) = start().await;
    let busy = json!({ "path": "/finalize", "skip": 1, "hold": true, "status": 429, "headers": { "retry-after": "0" } });
    sandbox.fault(busy).await;
    let mut wire = begin_put(&proxy, TARGET, 3, "").await;
    wire.send("abc").await;
    sandbox.wait_for_calls("POST", "/finalize", 2).await;
    drop(wire);
    sandbox.release().await;
    assert_removed(&sandbox, &proxy).await;
}

#[tokio::test]
async fn a_client_that_only_closes_its_sending_side_is_told_what_to_do() {
    let (sandbox, proxy) = start().await;
    hold_last_step_of_the_file(&sandbox).await;
    let mut wire = begin_put(&proxy, TARGET, 3, "").await;
    wire.send("abc").await;
    wire.close_sending_side().await;
    sandbox.wait_for_calls("POST", "/finalize", 1).await;
    sandbox.release().await;
    let reply = reply_on(&mut wire).await;
    assert!(
        reply.starts_with("HTTP/1.1 400") && reply.contains("Idempotency-Key"),
        "{reply}"
    );
    assert_nothing_is_left(&sandbox).await;
}

#[tokio::test]
async fn with_a_key_it_is_delivered_and_the_retry_gets_its_receipt() {
    let (sandbox, proxy) = start().await;
    hold_last_step_of_the_file(&sandbox).await;
    let mut wire = begin_put(&proxy, TARGET, 3, "idempotency-key: k\r\n").await;
    wire.send("abc").await;
    sandbox.wait_for_calls("POST", "/finalize", 1).await;
    drop(wire);
    sandbox.release().await;
    proxy.process.line_with("upload complete").await;
    let retry = proxy
        .with("idempotency-key", "k")
        .send("PUT", TARGET, "abc")
        .await;
    assert_eq!(retry.header("idempotent-replayed"), Some("true"));
    assert_eq!(sandbox.mails().await.len(), 1);
}
