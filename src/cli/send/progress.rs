//! Follows an upload at the proxy, which accepts bytes long before storage has them.

use std::time::Duration;

use indicatif::ProgressBar;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::calls;
use crate::cli::client::ProxyClient;
use crate::files::DeliveryState;

/// The first polls come quickly, because the end of a small upload waits for their answer.
const FIRST_POLL_INTERVAL: Duration = Duration::from_millis(10);
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Limits how long the proxy may take to show an upload. Behind a load balancer that buffers
/// bodies, the proxy sees nothing of the upload before its end.
const SIGHTING_TIMEOUT: Duration = Duration::from_secs(10);

/// Says what the proxy has shown of an upload.
#[derive(Clone, PartialEq)]
enum Sighting {
    /// The proxy does not show the upload yet.
    NotYet,
    /// The proxy is creating the package.
    Creating,
    /// The upload is filling the package with this id.
    Filling(String),
    /// The upload will fill no package, because the delivery is past that or has been taken over.
    Never,
}

impl Sighting {
    fn is_final(&self) -> bool {
        matches!(self, Self::Filling(_) | Self::Never)
    }
}

/// Polls a delivery until it is dropped.
pub struct Follower {
    sighting: watch::Receiver<Sighting>,
    bar: ProgressBar,
    _task: AbortOnDropHandle<()>,
}

impl Follower {
    /// Starts to follow the upload that is request number `request` of the delivery `key`, and to
    /// move `bar` by the bytes that storage has. If `bar` is hidden, the polling stops as soon as
    /// the upload has been sighted.
    pub fn start(client: ProxyClient, key: String, request: u64, bar: ProgressBar) -> Self {
        let (sender, sighting) = watch::channel(Sighting::NotYet);
        let shown_bar = bar.clone();
        let follow = async move {
            let mut interval = FIRST_POLL_INTERVAL;
            while !bar.is_hidden() || !sender.borrow().is_final() {
                tokio::time::sleep(interval).await;
                interval = (interval * 3 / 2).min(POLL_INTERVAL);
                // A failure is ignored, because the upload's own reply says what is wrong.
                let Ok(Some(delivery)) = calls::delivery(&client, &key).await else {
                    continue;
                };
                if delivery.requests < request {
                    continue;
                }
                bar.set_position(delivery.stored_bytes);
                let is_this_upload =
                    delivery.requests == request && delivery.state == DeliveryState::Uploading;
                match delivery.package_id {
                    Some(id) if is_this_upload => sender.send_replace(Sighting::Filling(id)),
                    None if is_this_upload => sender.send_replace(Sighting::Creating),
                    _ => sender.send_replace(Sighting::Never),
                };
            }
        };
        Self {
            sighting,
            _task: AbortOnDropHandle::new(tokio::spawn(follow)),
            bar: shown_bar,
        }
    }

    /// Waits until the proxy has named the upload's package, unless it does not show the upload.
    pub async fn wait_for_package(&mut self) {
        let shown = self.sighting.wait_for(|seen| *seen != Sighting::NotYet);
        let is_shown = tokio::time::timeout(SIGHTING_TIMEOUT, shown).await.is_ok();
        if is_shown {
            // An error means that the polling has ended, which it does only after a final sighting.
            let _ = self.sighting.wait_for(Sighting::is_final).await;
        }
    }

    /// Returns the id of the package that the upload is filling, if the proxy has shown one.
    pub fn package_id(&self) -> Option<String> {
        match &*self.sighting.borrow() {
            Sighting::Filling(id) => Some(id.clone()),
            Sighting::NotYet | Sighting::Creating | Sighting::Never => None,
        }
    }
}

impl Drop for Follower {
    /// Erases the bar at once. The task ends a little later, when the next line may be on screen.
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
