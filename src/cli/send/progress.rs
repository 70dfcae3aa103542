//! Moves the progress bar by the bytes that storage has confirmed.
//!
//! The proxy accepts bytes long before storage has them. So the bar follows `/_proxy/status`, where
//! the proxy lists each upload with its confirmed bytes.

use std::convert::Infallible;
use std::time::Duration;

use http::Method;
use indicatif::ProgressBar;
use serde::Deserialize;

use super::body::PROGRESS_STEP;
use crate::cli::client::{self, ProxyClient};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Keeps `bar` up to date, and never returns. If `bar` is hidden, the proxy is not asked at all.
///
/// `bytes_read` is a second progress bar, which serves only as a counter. Its position counts the
/// body's bytes that have been read from the disk. Its length is that of the whole body.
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
            // Buffers on the way hold at most `PROGRESS_STEP` bytes, so the proxy is reading the
            // body. Yet the status has never listed this upload. Either the proxy is only comparing
            // the body with an earlier delivery, or the status came from another replica. The bytes
            // read are then the best measure.
            None if !was_listed && bytes_read.position() > PROGRESS_STEP => {
                bar.set_position(bytes_read.position())
            }
            // The upload has not started yet, or is not listed just now. The bar stays as it is.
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

/// Returns how many bytes of this upload storage has confirmed. Returns `None` if the status cannot
/// be read, or does not list the upload.
///
/// The command knows no id for its upload, so it takes the newest upload of `body_length` bytes.
async fn stored_bytes(client: &ProxyClient, body_length: Option<u64>) -> Option<u64> {
    let request = client.request(Method::GET, "/_proxy/status");
    let reply = client.send(request).await.ok()?;
    let status: ProxyStatus = client::json(reply).await.ok()?;
    let is_this_upload = |transfer: &&ListedTransfer| {
        transfer.direction == "upload" && transfer.total_bytes == body_length
    };
    let upload = status.transfers.iter().rfind(is_this_upload)?;
    Some(upload.bytes)
}
