//! Downloads that meet a fault: they either arrive whole, or the client sees them fail.

use super::content::{noise, pack};
use super::*;

const LENGTH: usize = 9 * MIB;

/// Returns the URL of a file of three segments.
async fn stored(proxy: &Proxy) -> String {
    put(proxy, "/files/new/a", noise(LENGTH, 1)).await + "a"
}

async fn one_segment_at_a_time() -> (Sandbox, Proxy) {
    start_with(|setup| setup.env("MASV_PROXY_FILES__PARALLEL", "1")).await
}

async fn assert_broken(client: &Client, target: &str) {
    let whole = async { client.request("GET", target).send().await?.bytes().await };
    assert!(whole.await.is_err(), "{target} ended cleanly");
}

#[tokio::test]
async fn a_fault_at_any_step_is_overcome() {
    let (sandbox, proxy) = start().await;
    let file = stored(&proxy).await;
    let package = file.strip_suffix('a').unwrap();
    let tar = proxy.get(&format!("{package}?tar")).await.bytes;
    for (path, skip) in [
        ("/files", 0),
        ("/download", 0),
        ("/_storage/", 0),
        ("/_storage/", 2),
    ] {
        for mut fault in [
            json!({ "status": 503 }),
            json!({ "drop": "after" }),
            json!({ "cut_after": 50 }),
        ] {
            (fault["path"], fault["skip"]) = (path.into(), skip.into());
            sandbox.fault(fault.clone()).await;
            assert!(
                proxy.get(&format!("{package}?tar")).await.bytes == tar,
                "{fault}"
            );
        }
    }
    assert!(tar[512..][..LENGTH] == noise(LENGTH, 1));
}

#[tokio::test]
async fn a_download_that_is_cut_again_and_again_continues_while_it_makes_progress() {
    let (sandbox, proxy) = one_segment_at_a_time().await;
    let file = stored(&proxy).await;
    sandbox
        .fault(json!({ "path": "/_storage/", "cut_after": MIB, "times": 6 }))
        .await;
    assert!(proxy.get(&file).await.bytes == noise(LENGTH, 1));
    assert!(proxy.metric("file_retries_total").await > 2.0);
}

#[tokio::test]
async fn a_url_that_expires_and_a_token_that_dies_in_mid_download_are_renewed() {
    let (sandbox, proxy) = one_segment_at_a_time().await;
    let file = stored(&proxy).await;
    let before = sandbox.stat("storage_requests").await;
    sandbox
        .fault(json!({ "path": "/_storage/", "skip": 1, "hold": true }))
        .await;
    let disturb = async {
        eventually("the second segment", async || {
            sandbox.stat("storage_requests").await == before + 2
        })
        .await;
        sandbox.control("storage/expire", json!({})).await;
        sandbox.revoke().await;
        sandbox.release().await;
    };
    assert!(tokio::join!(proxy.get(&file), disturb).0.bytes == noise(LENGTH, 1));
    assert!(sandbox.stat("storage_errors").await > 0 && sandbox.stat("refused_tokens").await > 0);
}

#[tokio::test]
async fn a_download_that_cannot_continue_breaks_the_connection() {
    let (sandbox, proxy) = one_segment_at_a_time().await;
    let file = stored(&proxy).await;
    let http2 = Client::built(&proxy.origin, |builder| {
        builder.tls_certs_only([]).http2_prior_knowledge()
    });
    let tar = format!("{}?tar", file.strip_suffix('a').unwrap());
    for (client, target) in [(&*proxy, &file), (&proxy, &tar), (&http2, &file)] {
        sandbox
            .fault(json!({ "path": "/_storage/", "skip": 1, "status": 500, "times": 3 }))
            .await;
        assert_broken(client, target).await;
    }
    sandbox
        .fault(json!({ "path": "/_storage/", "skip": 1, "headers": { "etag": "\"changed\"" } }))
        .await;
    assert_broken(&proxy, &file).await;
    let lines = proxy.process.lines_with("download failed", 4).await;
    assert!(
        lines[0].contains("answered 500") && lines[3].contains("ETag"),
        "{lines:?}"
    );
}

#[tokio::test]
async fn storage_that_disagrees_with_the_list_delivers_nothing() {
    let (sandbox, proxy) = start().await;
    for size in [0, 2, 4, 5 * MIB] {
        add_files(
            &sandbox,
            json!([{ "name": size.to_string(), "content": "abc", "size": size }]),
        )
        .await;
        let file = format!("/files/packages/package-sample/{size}");
        proxy.get(&file).await.problem(502, "storage_error");
        proxy
            .with("range", "bytes=0-0")
            .get(&file)
            .await
            .problem(502, "storage_error");
    }
}

#[tokio::test]
async fn storage_that_ignores_ranges_still_serves_them() {
    let (sandbox, proxy) = start().await;
    let content = String::from_iter(
        noise(LENGTH / 2, 1)
            .into_iter()
            .map(|byte| char::from(b'a' + byte % 26)),
    );
    add_files(
        &sandbox,
        json!([{ "name": "a", "size": content.len(), "content": "" }]),
    )
    .await;
    sandbox
        .fault(json!({ "path": "/_storage/", "status": 200, "body": content, "times": 9 }))
        .await;
    let reply = proxy
        .with("range", "bytes=1000-")
        .get("/files/packages/package-sample/a")
        .await;
    assert!(reply.status == 206 && reply.text() == content[1000..]);
}

#[tokio::test]
async fn an_unfinished_package_gives_an_error_and_not_a_short_tar() {
    let (_sandbox, proxy) = start().await;
    let package = put(
        &proxy,
        "/files/packages/package-draft/?unpack",
        pack(&content::dailies(9)),
    )
    .await;
    for path in ["?tar", "dailies/a.mov"] {
        assert!(
            proxy
                .get(&format!("{package}{path}"))
                .await
                .problem(400, "upstream_refused")
                .contains("finalized")
        );
    }
}
