//! What the way to storage does to a transfer: outages, redirects, odd URLs, and bytes that are billed.

use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;

use super::content::noise;
use super::*;

#[tokio::test]
async fn a_seek_costs_one_small_request() {
    let (sandbox, proxy) = start().await;
    let bytes = noise(32 * MIB, 1);
    let file = put(&proxy, "/files/new/a", bytes.clone()).await + "a";
    for (count, start) in (1..).zip((0..10).map(|seek| seek * 2 * MIB)) {
        let mut wire = Wire::to(&proxy).await;
        wire.send(format!(
            "GET {file} HTTP/1.1\r\nhost: localhost\r\nrange: bytes={start}-\r\n\r\n"
        ))
        .await;
        assert!(wire.head().await.unwrap().starts_with("HTTP/1.1 206"));
        let mut read = vec![0; 60_000];
        wire.0.read_exact(&mut read).await.unwrap();
        assert!(read == bytes[start..][..read.len()]);
        drop(wire);
        proxy.process.lines_with("download cancelled", count).await;
    }
    let requests = sandbox.stat("downloads").await;
    let billed = sandbox.stat("bytes_downloaded").await;
    assert!(
        requests <= 20 && billed <= 10 * MIB as u64,
        "{requests} requests for {billed} bytes"
    );
}

#[tokio::test]
async fn a_whole_download_fetches_each_byte_once_and_several_segments_at_a_time() {
    let (sandbox, proxy) = start().await;
    let bytes = noise(32 * MIB, 1);
    let file = put(&proxy, "/files/new/a", bytes.clone()).await + "a";
    sandbox
        .fault(json!({ "path": "/_storage/", "delay_ms": 100, "times": 4 }))
        .await;
    sandbox
        .fault(json!({ "path": "/_storage/", "hold": true }))
        .await;
    let release = async {
        // The held segment is the fifth.
        eventually("a later segment", async || {
            sandbox.stat("downloads").await > 4
        })
        .await;
        sandbox.release().await;
    };
    assert!(tokio::join!(proxy.get(&file), release).0.bytes == bytes);
    assert_eq!(sandbox.stat("bytes_downloaded").await, bytes.len() as u64);
}

#[tokio::test]
async fn a_part_that_storage_has_not_confirmed_is_no_progress() {
    let (sandbox, proxy) = start().await;
    sandbox
        .fault(json!({ "method": "PUT", "path": "/_storage/", "hold": true }))
        .await;
    let look = async {
        eventually("the part", async || {
            sandbox.stat("storage_requests").await == 2
        })
        .await;
        assert_eq!(
            proxy.fetch("/_proxy/status").await["transfers"][0]["bytes"],
            0
        );
        assert_eq!(proxy.metric("file_bytes_total").await, 0.0);
        sandbox.release().await;
    };
    tokio::join!(put(&proxy, "/files/new/a", "abc"), look);
}

#[tokio::test]
async fn a_transfer_that_has_moved_bytes_is_retried_for_as_long_as_files_outage_says() {
    let (sandbox, proxy) = pair_with(|setup| {
        setup
            .env("MASV_TEAM_ID", "team-main")
            .env("MASV_PROXY_FILES__OUTAGE", "1s")
    })
    .await;
    small_parts(&sandbox).await;
    let fault = |times| json!({ "method": "PUT", "path": "/_storage/", "skip": 2, "drop": "before", "times": times });
    sandbox.fault(fault(1)).await;
    put(&proxy, "/files/new/a", noise(THREE_PARTS, 1)).await;
    sandbox.fault(fault(99)).await;
    proxy
        .send("PUT", "/files/new/a", noise(THREE_PARTS, 1))
        .await
        .problem(502, "storage_error");
    assert!(proxy.metric("file_retries_total").await <= 1.0 + 4.0);
}

#[tokio::test]
async fn an_expired_url_costs_no_retry() {
    let (sandbox, proxy) = start_with(|setup| setup.env("MASV_PROXY_FILES__RETRIES", "0")).await;
    for method in ["POST", "PUT", "GET"] {
        sandbox
            .fault(json!({ "method": method, "path": "/_storage/", "status": 403 }))
            .await;
    }
    let file = put(&proxy, "/files/new/a", "abc").await + "a";
    assert_eq!(proxy.get(&file).await.text(), "abc");
    sandbox
        .fault(json!({ "path": "/_storage/", "status": 403, "times": 2 }))
        .await;
    proxy.get(&file).await.problem(502, "storage_error");
}

/// A server that answers each request with `reply` of its target, and the heads of the requests that it got.
async fn storage(
    reply: impl Fn(&str) -> String + Send + 'static,
) -> (String, tokio::sync::mpsc::UnboundedReceiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let (heads, received) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        loop {
            let mut wire = Wire(tokio::io::BufReader::new(
                listener.accept().await.unwrap().0,
            ));
            let head = wire.head().await.unwrap();
            wire.body(&head).await.unwrap();
            let reply = reply(head.split(' ').nth(1).unwrap());
            heads.send(head).unwrap();
            wire.send(reply).await;
        }
    });
    (origin, received)
}

fn redirect(location: &str) -> String {
    format!(
        "HTTP/1.1 307 Temporary Redirect\r\nlocation: {location}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
    )
}

#[tokio::test]
async fn a_redirect_of_storage_is_followed_with_no_credential() {
    let (sandbox, proxy) = start().await;
    small_parts(&sandbox).await;
    let real = sandbox.origin.clone();
    let (origin, heads) = storage(move |target| redirect(&format!("{real}{target}"))).await;
    sandbox
        .set(json!({ "storage_origin": origin, "strict": true }))
        .await;
    let file = put(&proxy, "/files/new/a", noise(THREE_PARTS, 1)).await + "a";
    assert!(proxy.with("range", "bytes=9-").get(&file).await.bytes == noise(THREE_PARTS, 1)[9..]);
    assert_eq!(
        (
            heads.len(),
            sandbox.stat("storage_requests_with_credential").await
        ),
        (1 + 3 + 1, 0)
    );
}

#[tokio::test]
async fn a_redirect_in_a_circle_or_to_another_protocol_fails_clearly() {
    for (location, hint) in [
        ("/again", "again and again"),
        ("ftp://127.0.0.1/", "invalid or unencrypted"),
    ] {
        let (sandbox, proxy) = start().await;
        let (origin, _heads) = storage(move |_| redirect(location)).await;
        sandbox.set(json!({ "storage_origin": origin })).await;
        assert!(
            proxy
                .get("/files/packages/package-sample/hello.txt")
                .await
                .problem(502, "storage_error")
                .contains(hint)
        );
    }
}

#[tokio::test]
async fn a_signed_url_is_sent_as_given() {
    let (sandbox, proxy) = start().await;
    add_files(&sandbox, json!([{ "name": "a", "content": "abc" }])).await;
    let (origin, mut heads) =
        storage(|_| "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 3\r\n\r\nabc".into())
            .await;
    for target in ["/b/./a?X-Amz-Signature=1", "/b/../%2e/a", "/b//a?name='a'"] {
        let blueprint = json!({ "method": "GET", "url": format!("{origin}{target}") });
        sandbox
            .fault(json!({ "path": "/download", "status": 200, "body": blueprint.to_string() }))
            .await;
        assert_eq!(
            proxy.get("/files/packages/package-sample/a").await.text(),
            "abc"
        );
        assert!(
            heads
                .recv()
                .await
                .unwrap()
                .starts_with(&format!("GET {target} HTTP/1.1\r\n")),
            "{target}"
        );
    }
}
