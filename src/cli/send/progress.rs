//! Moving the progress bar by what storage has confirmed. The proxy takes bytes long before that.

use std::convert::Infallible;
use std::time::Duration;

use http::Method;
use indicatif::ProgressBar;
use serde::Deserialize;

use super::body::PROGRESS_STEP;
use crate::cli::client::{self, ProxyClient};

const POLL: Duration = Duration::from_millis(500);

/// `read` counts the bytes of the body that have been read, and has the body's length.
pub async fn follow(client: &ProxyClient, read: &ProgressBar, shown: &ProgressBar) -> Infallible {
    let mut was_listed = false;
    while !shown.is_hidden() {
        tokio::time::sleep(POLL).await;
        match stored_bytes(client, read.length()).await {
            Some(bytes) => {
                was_listed = true;
                shown.set_position(bytes);
            }
            // The proxy is only comparing it with an earlier delivery, or another replica has answered.
            None if !was_listed && read.position() > PROGRESS_STEP => {
                shown.set_position(read.position())
            }
            None => {}
        }
    }
    std::future::pending().await
}

/// What is read of the proxy's status.
#[derive(Deserialize)]
struct Status {
    transfers: Vec<Transfer>,
}

#[derive(Deserialize)]
struct Transfer {
    direction: String,
    bytes: u64,
    total_bytes: Option<u64>,
}

/// Of the client's newest upload with that length.
async fn stored_bytes(client: &ProxyClient, length: Option<u64>) -> Option<u64> {
    let reply = client
        .send(client.request(Method::GET, "/_proxy/status"))
        .await
        .ok()?;
    let status: Status = client::json(reply).await.ok()?;
    let is_own =
        |transfer: &&Transfer| transfer.direction == "upload" && transfer.total_bytes == length;
    Some(status.transfers.iter().rfind(is_own)?.bytes)
}
