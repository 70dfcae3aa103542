//! Holds what the file handlers work with. `FileEngine` lasts as long as the process, `RouterState`
//! lasts until the next reload, and `Context` lasts for one request.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::extract::FromRequestParts;
use http::request::Parts;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::api::ClientApi;
use super::catalog::Catalog;
use super::delivery_store::DeliveryStore;
use super::retry::RetryPolicy;
use super::scheduler::Scheduler;
use super::storage::Storage;
use super::transfers::{Direction, Transfer, TransferProgress, TransferStatus, Transfers};
use crate::bandwidth::{Duplex, Throttle};
use crate::config::FileSettings;
use crate::failure::{Failure, Reason};
use crate::proxy::intercept::Reach;
use crate::proxy::{AccessWatch, ApiService, Caller, LogEntry, Resources};
use crate::store::StoreError;
use crate::upstream::{Timeouts, Upstream};

/// Limits how long aborted uploads may clean up at shutdown. This time and the default
/// `shutdown.deadline` together stay within the 30 s that Kubernetes gives a pod to stop.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(3);

/// Holds what all transfers of the process share. The engine outlasts a reload.
pub struct FileEngine {
    pub(super) settings: FileSettings,
    pub(super) timeouts: Timeouts,
    /// Holds the HTTP client for MASV's storage. A reload replaces that HTTP client when the
    /// trusted CAs change.
    storage: ArcSwap<Storage>,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) temp_dir: PathBuf,
    /// Serves as the template for the retry policy of each transfer.
    retries: RetryPolicy,
    /// Lists the uploads and downloads, for the status page and the metrics.
    pub(super) transfers: Transfers,
    /// Gives access to the deliveries' records in the store.
    pub(super) deliveries: Arc<DeliveryStore>,
    /// Tracks the tasks of the uploads under way, so that a shutdown can wait for them.
    pub(super) uploads: TaskTracker,
    /// Is cancelled at shutdown, to abort the uploads under way.
    pub(super) stopping: CancellationToken,
}

impl FileEngine {
    pub fn new(settings: FileSettings, resources: &Resources) -> reqwest::Result<Self> {
        let upstream = &resources.api.upstream;
        let metrics = resources.metrics.files.clone();
        Ok(Self {
            timeouts: upstream.timeouts(),
            storage: ArcSwap::from_pointee(storage_for(upstream)?),
            scheduler: Scheduler::new(&settings, metrics.buffered.clone()),
            temp_dir: settings.temp_dir.clone().unwrap_or_else(std::env::temp_dir),
            retries: RetryPolicy::new(&settings, metrics.retries.clone()),
            transfers: Transfers::new(metrics),
            deliveries: DeliveryStore::new(
                resources.store.store().clone(),
                upstream.origin().to_string(),
                settings.keep_keys,
            ),
            uploads: TaskTracker::new(),
            stopping: CancellationToken::new(),
            settings,
        })
    }

    pub(super) fn storage(&self) -> Arc<Storage> {
        self.storage.load_full()
    }

    /// Replaces the HTTP client for storage, so that new requests to storage trust the same CAs as
    /// `upstream`.
    pub fn rebuild_storage_client(&self, upstream: &Upstream) -> reqwest::Result<()> {
        self.storage.store(storage_for(upstream)?.into());
        Ok(())
    }

    /// Counts the stored deliveries that belong to each client of an account.
    pub async fn deliveries_by_client(
        &self,
        account: &str,
    ) -> Result<BTreeMap<String, usize>, StoreError> {
        self.deliveries.count_by_client(account).await
    }

    /// Returns for how long a transfer that has moved bytes is retried.
    pub fn outage(&self) -> Duration {
        self.settings.outage
    }

    /// Returns the transfers under way, followed by the most recently ended transfers. In each
    /// group, the newest transfer comes first.
    pub fn transfers(&self) -> Vec<TransferStatus> {
        self.transfers.recent()
    }

    /// Returns a [`ClientApi`] that calls MASV in the name of `caller`.
    pub fn api(&self, service: ApiService, caller: Arc<Caller>) -> ClientApi {
        ClientApi::new(service, caller, self.retries.fresh())
    }

    /// Aborts the uploads under way, and gives them a moment to record or undo their work. Returns
    /// whether any upload was under way.
    pub async fn stop(&self) -> bool {
        let had_uploads = !self.uploads.is_empty();
        self.stopping.cancel();
        // A tracker's `wait` ends only after the tracker has been closed.
        self.uploads.close();
        let cleanup = tokio::time::timeout(CLEANUP_TIMEOUT, self.uploads.wait()).await;
        if cleanup.is_err() {
            tracing::warn!(
                "{} uploads could not clean up, which the next start will do",
                self.uploads.len()
            );
        }
        had_uploads
    }
}

/// Holds the state of the file router. A reload builds a new state.
#[derive(Clone)]
pub struct RouterState {
    pub files: Arc<FileEngine>,
    /// Authorizes a call and sends it to MASV's API.
    pub service: ApiService,
    /// Caches the file lists and the details of packages.
    pub catalog: Arc<Catalog>,
    /// Aborts the sweep for abandoned uploads when the router is dropped. The sweep calls MASV in
    /// the name of clients, and a reload may change their rights. The sweep's own copy of the state
    /// has `None`, so that the sweep cannot keep itself alive.
    pub _sweep: Option<Arc<AbortOnDropHandle<()>>>,
}

/// Holds what a handler needs to serve one request of one client.
#[derive(Clone)]
pub struct Context {
    pub files: Arc<FileEngine>,
    /// Calls MASV in the name of the client.
    pub api: ClientApi,
    /// Caches the file lists and the details of packages.
    pub catalog: Arc<Catalog>,
    /// Cancelling this token closes the client's connection.
    pub hang_up: CancellationToken,
    /// Limits the client's bandwidth in each direction.
    pub throttles: Duplex<Throttle>,
    /// Holds the client's IP address if it is known, for the status page.
    pub address: Option<IpAddr>,
}

impl RouterState {
    /// Builds a context for work in the name of `caller`.
    pub fn context(&self, caller: Arc<Caller>, hang_up: CancellationToken) -> Context {
        let throttles = caller.throttles();
        let api = self.files.api(self.service.clone(), caller);
        Context {
            files: self.files.clone(),
            api,
            catalog: self.catalog.clone(),
            hang_up,
            throttles,
            address: None,
        }
    }
}

impl Context {
    /// Returns the `[files]` section of the settings.
    pub(super) fn settings(&self) -> &FileSettings {
        &self.files.settings
    }

    pub(super) fn timeouts(&self) -> Timeouts {
        self.files.timeouts
    }

    /// Lists a transfer on the status page and in the metrics, until the returned value is dropped.
    pub fn start_transfer(
        &self,
        direction: Direction,
        package_id: &str,
        path: &str,
        total_bytes: Option<u64>,
    ) -> Transfer {
        let progress = TransferProgress {
            client: self.api.caller().client.name.to_string(),
            direction: direction.name(),
            package_id: package_id.to_owned(),
            path: format!("/{path}"),
            bytes: 0,
            total_bytes,
        };
        let cached_package_name = self.api.package_names().get(package_id);
        self.files
            .transfers
            .start(progress, self.address, cached_package_name)
    }

    /// Lists an upload that could not start as a failed transfer, on the status page and in the
    /// metrics. Does nothing unless MASV or the proxy has caused the failure.
    pub fn note_failed_start(&self, path: &str, total_bytes: Option<u64>, failure: &Failure) {
        let is_caused_by_masv = failure.masv_error.is_some();
        if is_caused_by_masv || failure.reason.status().is_server_error() {
            let unknown_package = "";
            self.start_transfer(Direction::Upload, unknown_package, path, total_bytes)
                .set_outcome(Err(failure.clone()));
        }
    }

    /// Returns a copy of the context whose calls are retried only briefly.
    ///
    /// Once a transfer has moved bytes, its retries go on through a long outage. Calls such as a
    /// cleanup are not worth that wait. The copy therefore gets the retry policy of a transfer that
    /// has moved no bytes.
    pub fn with_short_retries(&self) -> Self {
        let mut context = self.clone();
        context.api.retries = self.files.retries.fresh();
        context
    }
}

impl FromRequestParts<RouterState> for Context {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &RouterState) -> Result<Self, Failure> {
        let Some(caller) = parts.extensions.get::<Arc<Caller>>().cloned() else {
            return Err(Reason::Internal.because("The request has no client. Report this."));
        };
        let log_entry = LogEntry::of(&parts.extensions)?;
        // A transfer can last for hours, so the caller is identified again after each reload.
        let access_watch = AccessWatch::new(
            state.service.gateway(),
            caller.clone(),
            log_entry,
            &parts.headers,
        );
        let mut context = state.context(caller, log_entry.peer.hang_up.clone());
        context.api.access_watch = Some(access_watch);
        context.address = log_entry.fields.lock().address;
        context.api.peer_name = Some(log_entry.peer_name().into());
        Ok(context)
    }
}

/// Builds the HTTP client for storage, with the same transport as `upstream`.
fn storage_for(upstream: &Upstream) -> reqwest::Result<Storage> {
    let allowed_addresses = Reach::of_storage(upstream.origin());
    Storage::new(&upstream.transport(), allowed_addresses)
}
