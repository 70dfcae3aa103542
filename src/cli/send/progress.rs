//! Moves the progress bar by the bytes that storage has confirmed.
//!
//! The proxy accepts bytes long before storage has them, so the bar follows the proxy's status
//! and not the bytes that have been sent.

use std::convert::Infallible;
use std::time::Duration;

use http::Method;
use indicatif::ProgressBar;
use serde::Deserialize;

use super::body::PROGRESS_STEP;
use crate::cli::client::{self, ProxyClient};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Keeps `bar` up to date, and never returns.
///
/// `bytes_read` counts the bytes of the body that have been read from the disk. Its length is the
/// length of the body.
pub async fn follow(
    client: &ProxyClient,
    bytes_read: &ProgressBar,
    bar: &ProgressBar,
) -> Infallible {
    let mut was_listed = false;
    while !bar.is_hidden() {
        tokio::time::sleep(POLL_INTERVAL).await;
        match stored_bytes(client, bytes_read.length()).await {
            Some(bytes) => {
                was_listed = true;
                bar.set_position(bytes);
            }
            // The status has never listed this upload. Either the proxy is only comparing the body
            // with an earlier delivery, or another replica has answered. The bytes read are then
            // the best measure.
            None if !was_listed && bytes_read.position() > PROGRESS_STEP => {
                bar.set_position(bytes_read.position())
            }
            None => {}
        }
    }
    std::future::pending().await
}

/// Holds the part of the proxy's status that the progress bar needs.
#[derive(Deserialize)]
struct ProxyStatus {
    transfers: Vec<ListedTransfer>,
}

#[derive(Deserialize)]
struct ListedTransfer {
    direction: String,
    bytes: u64,
    total_bytes: Option<u64>,
}

/// Returns how many bytes storage has of the client's newest upload with this `length`. Returns
/// `None` if the status cannot be read, or lists no such upload.
async fn stored_bytes(client: &ProxyClient, length: Option<u64>) -> Option<u64> {
    let request = client.request(Method::GET, "/_proxy/status");
    let reply = client.send(request).await.ok()?;
    let status: ProxyStatus = client::json(reply).await.ok()?;
    let is_this_upload = |transfer: &&ListedTransfer| {
        transfer.direction == "upload" && transfer.total_bytes == length
    };
    let upload = status.transfers.iter().rfind(is_this_upload)?;
    Some(upload.bytes)
}
