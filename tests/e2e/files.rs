//! Uploads and downloads in one call, under `/files/`.

mod content;
mod download_faults;
mod downloads;
mod hang_ups;
mod indexes;
mod keys;
mod lists;
mod names;
mod proof;
mod real_links;
mod recipes;
mod resources;
mod s3;
mod shared_packages;
mod tars;
mod tools;
mod upload_faults;
mod uploads;

use crate::support::raw::Wire;
use crate::support::*;

const MIB: usize = 1 << 20;
/// With `small_parts`, a file of this size has three parts.
const THREE_PARTS: usize = 2 * 4096 + 77;

/// The proxy has a default team, and gives up after two retries.
async fn start() -> (Sandbox, Proxy) {
    start_with(|setup| setup).await
}

async fn start_with(change: impl FnOnce(Setup) -> Setup) -> (Sandbox, Proxy) {
    pair_with(|setup| {
        change(
            setup
                .env("MASV_TEAM_ID", "team-main")
                .env("MASV_PROXY_FILES__RETRIES", "2"),
        )
    })
    .await
}

async fn small_parts(sandbox: &Sandbox) {
    sandbox
        .set(json!({ "min_chunk_size": 4096, "max_chunk_size": 4096 }))
        .await;
}

/// Returns the URL of the package's top folder.
async fn put(client: &Client, target: &str, body: impl Into<reqwest::Body>) -> String {
    let reply = client.send("PUT", target, body).await;
    assert_eq!(reply.status, 201, "{}", reply.text());
    format!(
        "/files/packages/{}/",
        reply.json["package_id"].as_str().unwrap()
    )
}

/// A body of unknown length, as from a pipe.
fn piped(bytes: &[u8]) -> reqwest::Body {
    let pieces: Vec<_> = bytes
        .chunks(3000)
        .map(|piece| std::io::Result::Ok(piece.to_vec()))
        .collect();
    reqwest::Body::wrap_stream(futures_util::stream::iter(pieces))
}

/// Sends the head of an upload. `more` holds further header lines.
async fn begin_put(client: &Client, target: &str, length: usize, more: &str) -> Wire {
    let mut wire = Wire::to(client).await;
    wire.send(format!(
        "PUT {target} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}\r\n{more}\r\n"
    ))
    .await;
    wire
}

async fn reply_on(wire: &mut Wire) -> String {
    let head = wire.head().await.expect("no reply");
    let body = wire.body(&head).await.expect("the reply is cut off");
    head + &String::from_utf8_lossy(&body)
}

async fn receipt_on(wire: &mut Wire) -> Value {
    let reply = reply_on(wire).await;
    assert!(reply.starts_with("HTTP/1.1 201"), "{reply}");
    serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap()
}

async fn add_files(sandbox: &Sandbox, files: Value) {
    sandbox.add_files("package-sample", files).await;
}

async fn assert_nothing_is_left(sandbox: &Sandbox) {
    assert_eq!(sandbox.stat("packages_finalized").await, 0);
    assert_eq!(
        sandbox.stat("packages_deleted").await,
        sandbox.stat("packages_created").await
    );
}
