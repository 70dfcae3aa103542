//! Makes the calls to the proxy with which `send` looks at deliveries and packages. A call here is
//! retried only for the client's rate limit. After any other failure, the caller repeats its step.

use std::time::Duration;

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use super::error::{Attempt, SendError};
use super::ledger::OVERLAP_PATIENCE;
use super::receipt::{Receipt, SentFile};
use super::selection::FoundFile;
use crate::cli::client::{self, AttemptError, ClientError, ProxyClient, within_rate_limit};
use crate::failure::Reason;
use crate::files::{DeliveryState, dates, encode};
use crate::masv::{Call, PackageState};

/// Sets how long a delivery must go without an update to count as no longer worked on. The proxy
/// updates it twice a second, but takes much longer to call it interrupted after a crash.
const IDLE_AFTER: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Holds what the proxy says of a delivery.
#[derive(Deserialize)]
pub struct ShownDelivery {
    pub state: DeliveryState,
    pub package_id: Option<String>,
    pub stored_bytes: u64,
    updated_at: String,
    /// Counts the requests that have worked on the delivery.
    pub requests: u64,
    pub receipt: Option<Receipt>,
    #[serde(default)]
    pub files: Vec<FinishedFile>,
    #[serde(default)]
    pub empty_folders: Vec<String>,
}

/// Describes a file that a delivery need not get again.
#[derive(Deserialize)]
pub struct FinishedFile {
    #[serde(flatten)]
    pub file: SentFile,
    pub modified: Option<String>,
}

impl FinishedFile {
    pub fn has_size_and_date_of(&self, file: &FoundFile) -> bool {
        let date = dates::format(file.stamp.modified.in_package());
        self.file.size == file.stamp.size && self.modified == Some(date)
    }
}

impl ShownDelivery {
    /// Returns whether the package has all its files, and must no longer be changed.
    pub fn is_past_filling(&self) -> bool {
        matches!(
            self.state,
            DeliveryState::Finalizing | DeliveryState::Delivered
        )
    }

    /// Returns whether a request other than the job's own may be at work. `own_request` is the
    /// number of the job's last upload.
    fn may_be_busy(&self, own_request: u64) -> bool {
        let is_active = matches!(
            self.state,
            DeliveryState::Uploading | DeliveryState::Finalizing
        );
        is_active && self.requests > own_request
    }
}

fn delivery_path(key: &str) -> String {
    format!("/files/deliveries/{}", encode(key))
}

/// Returns the delivery with this key but without its files, or `None` if the proxy has none.
pub async fn delivery(
    client: &ProxyClient,
    key: &str,
) -> Result<Option<ShownDelivery>, ClientError> {
    get_delivery(client, &delivery_path(key)).await
}

/// Returns the delivery with this key and its finished files, or `None` if the proxy has none.
pub async fn delivery_with_files(
    client: &ProxyClient,
    key: &str,
) -> Result<Option<ShownDelivery>, ClientError> {
    let target = format!("{}?files", delivery_path(key));
    in_turn(async || get_delivery(client, &target).await).await
}

async fn get_delivery(
    client: &ProxyClient,
    target: &str,
) -> Result<Option<ShownDelivery>, ClientError> {
    match get(client, target).await {
        Err(error) if error.has_reason(Reason::NotFound) => Ok(None),
        Err(error) if error.has_reason(Reason::UnknownPath) => Err(ClientError::Fatal(
            "The proxy does not know /files/deliveries/. Upgrade it to the release of this command."
                .into(),
        )),
        outcome => outcome.map(Some),
    }
}

/// Waits until nobody else is uploading to the delivery that was `found` under `key`, and returns
/// the delivery as it is then. Fails if that takes over [`OVERLAP_PATIENCE`]. `own_request` is the
/// number of the job's last upload, which may be taken over at once.
pub async fn wait_until_idle(
    client: &ProxyClient,
    key: &str,
    found: Option<ShownDelivery>,
    own_request: u64,
) -> Attempt<Option<ShownDelivery>> {
    let Some(first) = found
        .as_ref()
        .filter(|found| found.may_be_busy(own_request))
    else {
        return Ok(found);
    };
    let started = Instant::now();
    let mut last_update = first.updated_at.clone();
    let mut last_update_seen = started;
    while last_update_seen.elapsed() < IDLE_AFTER {
        if started.elapsed() > OVERLAP_PATIENCE {
            return Err(SendError::already_running().into());
        }
        sleep(POLL_INTERVAL).await;
        let found = delivery(client, key).await?;
        let Some(busy) = found.filter(|found| found.may_be_busy(own_request)) else {
            break;
        };
        if busy.updated_at != last_update {
            last_update = busy.updated_at;
            last_update_seen = Instant::now();
        }
    }
    Ok(delivery_with_files(client, key).await?)
}

/// Cancels the delivery with this key. Returns false if the proxy has no such delivery.
pub async fn delete_delivery(client: &ProxyClient, key: &str) -> Result<bool, ClientError> {
    let request = || client.request(Method::DELETE, &delivery_path(key));
    match in_turn(async || client.send(request()).await).await {
        Ok(_) => Ok(true),
        Err(error) if error.has_reason(Reason::NotFound) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Asks what has become of a package.
pub async fn package_state(client: &ProxyClient, id: &str) -> Result<PackageState, ClientError> {
    #[derive(Deserialize)]
    struct Shown {
        state: PackageState,
    }
    let target = format!("/files/state/{}", encode(id));
    match in_turn(async || get::<Shown>(client, &target).await).await {
        Ok(shown) => Ok(shown.state),
        // The proxy does not tell a confined client whether a package outside its scope exists.
        Err(error) if error.has_reason(Reason::OutOfScope) => Ok(PackageState::Deleted),
        Err(error) => Err(error),
    }
}

/// Makes a call to MASV's API, and parses the reply.
pub async fn ask_masv<T: DeserializeOwned>(
    client: &ProxyClient,
    call: &Call<T>,
) -> Result<T, ClientError> {
    client::json(in_turn(async || client.call(call).await).await?).await
}

/// Makes a call to MASV's API whose reply is not needed.
pub async fn tell_masv<T>(client: &ProxyClient, call: &Call<T>) -> Result<(), ClientError> {
    in_turn(async || client.call(call).await).await.map(drop)
}

async fn get<T: DeserializeOwned>(client: &ProxyClient, target: &str) -> Result<T, ClientError> {
    client::json(client.send(client.request(Method::GET, target)).await?).await
}

/// Makes a call as soon as the client's rate limit allows it.
async fn in_turn<T>(call: impl AsyncFn() -> Result<T, ClientError>) -> Result<T, ClientError> {
    let outcome = within_rate_limit(async || Ok(call().await?)).await;
    outcome.map_err(|(AttemptError::Proxy { error, .. } | AttemptError::Permanent(error))| error)
}
