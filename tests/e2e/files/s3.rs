//! Transfers against a real S3 server, with presigned URLs.

mod api;
mod minio;

use std::time::Duration;

use super::content::{dailies, noise, pack, unpack};
use super::*;
use api::Api;
use minio::Minio;

async fn start(url_lifetime: Duration) -> (Minio, Proxy) {
    let minio = Minio::start(&std::env::temp_dir()).await;
    let api = Api {
        url_lifetime,
        ..Api::new(&minio.origin, &minio.origin)
    }
    .serve()
    .await;
    (minio, Setup::new(&api).ready().await)
}

#[tokio::test]
#[ignore = "needs minio"]
async fn a_folder_a_pipe_and_a_range_pass_through_s3() {
    let (_minio, proxy) = start(Duration::from_secs(600)).await;
    let folder = dailies(17 * MIB);
    let package = put(&proxy, "/files/new/?unpack", pack(&folder)).await;
    assert!(unpack(&proxy.get(&format!("{package}?tar")).await.bytes) == folder);

    let bytes = noise(16 * MIB + 1, 9);
    let file = put(&proxy, "/files/new/pipe", piped(&bytes)).await + "pipe";
    assert!(proxy.with("range", "bytes=999-").get(&file).await.bytes == bytes[999..]);
    assert_eq!(proxy.metric("file_retries_total").await, 0.0);
}

#[tokio::test]
#[ignore = "needs minio"]
async fn a_url_that_s3_finds_expired_is_replaced() {
    let (minio, proxy) = start(Duration::from_secs(3)).await;
    let bytes = noise(9 * MIB, 1);
    let mut wire = begin_put(&proxy, "/files/new/a", bytes.len(), "").await;
    wire.send(&bytes[..8 * MIB]).await;
    // This URL is signed after the upload's were, so it expires after them.
    eventually("the first part", async || {
        proxy.metric("file_bytes_total").await == (8 * MIB) as f64
    })
    .await;
    eventually("its confirmation", async || {
        proxy.metric("file_buffer_bytes").await == 0.0
    })
    .await;
    let probe = minio::presign(
        &minio.origin,
        rusty_s3::Method::Get,
        "probe",
        &[],
        Duration::from_secs(3),
    );
    eventually("the expiry", async || proxy.get(&probe).await.status == 403).await;

    wire.send(&bytes[8 * MIB..]).await;
    let reply = reply_on(&mut wire).await;
    assert!(
        reply.starts_with("HTTP/1.1 201") && proxy.metric("file_retries_total").await >= 1.0,
        "{reply}"
    );
    assert!(proxy.get("/files/packages/0/a").await.bytes == bytes);
}
