//! What the handlers work with.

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
use super::transfers::{Direction, Progress, Transfer, TransferStatus, Transfers};
use crate::bandwidth::{Duplex, Throttle};
use crate::config::FileSettings;
use crate::failure::{Failure, Reason};
use crate::proxy::intercept::Reach;
use crate::proxy::{AccessWatch, ApiService, Caller, LogEntry, Resources};
use crate::store::StoreError;
use crate::upstream::{Timeouts, Upstream};

/// With the default `shutdown.deadline`, this stays within the 30 s that Kubernetes gives a pod.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(3);

/// One for the process. It outlasts a reload.
pub struct FileEngine {
    pub(super) settings: FileSettings,
    pub(super) timeouts: Timeouts,
    /// A reload replaces it when the trusted CAs change.
    storage: ArcSwap<Storage>,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) temp_dir: PathBuf,
    retries: RetryPolicy,
    pub(super) transfers: Transfers,
    pub(super) deliveries: Arc<DeliveryStore>,
    pub(super) uploads: TaskTracker,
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

    /// Makes new requests to storage trust the CAs that `upstream` trusts now.
    pub fn follow_transport(&self, upstream: &Upstream) -> reqwest::Result<()> {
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

    pub fn transfers(&self) -> Vec<TransferStatus> {
        self.transfers.recent()
    }

    pub fn api(&self, service: ApiService, caller: Arc<Caller>) -> ClientApi {
        ClientApi::new(service, caller, self.retries.fresh())
    }

    /// Aborts the uploads under way, and gives them a moment to record or undo their work. Returns
    /// whether there were any.
    pub async fn stop(&self) -> bool {
        let had_uploads = !self.uploads.is_empty();
        self.stopping.cancel();
        self.uploads.close();
        if tokio::time::timeout(CLEANUP_TIMEOUT, self.uploads.wait())
            .await
            .is_err()
        {
            tracing::warn!(
                "{} uploads could not clean up, which the next start will do",
                self.uploads.len()
            );
        }
        had_uploads
    }
}

/// The router's state.
#[derive(Clone)]
pub struct Shared {
    pub files: Arc<FileEngine>,
    pub service: ApiService,
    pub catalog: Arc<Catalog>,
    /// It works with the clients of this router, and ends with it.
    pub _sweep: Option<Arc<AbortOnDropHandle<()>>>,
}

/// For one request of one client.
#[derive(Clone)]
pub struct Context {
    pub files: Arc<FileEngine>,
    pub api: ClientApi,
    pub catalog: Arc<Catalog>,
    /// Closes the client's connection.
    pub hang_up: CancellationToken,
    pub throttles: Duplex<Throttle>,
    pub address: Option<IpAddr>,
}

impl Shared {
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
    /// Lists a transfer on the status page and in the metrics, until it is dropped.
    pub fn start_transfer(
        &self,
        direction: Direction,
        package: &str,
        path: &str,
        total_bytes: Option<u64>,
    ) -> Transfer {
        let progress = Progress {
            client: self.api.caller().client.name.to_string(),
            direction: direction.name(),
            package_id: package.to_owned(),
            path: format!("/{path}"),
            bytes: 0,
            total_bytes,
        };
        let package_name = self.api.package_names().get(package);
        self.files
            .transfers
            .start(progress, self.address, package_name)
    }

    /// Records an upload that MASV or the store has stopped before it could start. A mistake of the client's is none.
    pub fn note_failed_start(&self, path: &str, total_bytes: Option<u64>, failure: &Failure) {
        if failure.masv.is_some() || failure.reason.status().is_server_error() {
            self.start_transfer(Direction::Upload, "", path, total_bytes)
                .end(Err(failure.clone()));
        }
    }

    /// The same, for calls that are not worth waiting out an outage for.
    pub fn impatient(&self) -> Self {
        let mut context = self.clone();
        context.api.retries = self.files.retries.fresh();
        context
    }
}

impl FromRequestParts<Shared> for Context {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, shared: &Shared) -> Result<Self, Failure> {
        let caller = parts.extensions.get::<Arc<Caller>>().cloned();
        let caller = caller
            .ok_or_else(|| Reason::Internal.because("The request has no client. Report this."))?;
        let entry = LogEntry::of(&parts.extensions)?;
        let access = AccessWatch::new(
            shared.service.gateway(),
            caller.clone(),
            entry,
            &parts.headers,
        );
        let mut context = shared.context(caller, entry.peer.hang_up.clone());
        context.api.access = Some(access);
        context.address = entry.fields.lock().address;
        context.api.peer = Some(entry.peer_name().into());
        Ok(context)
    }
}

fn storage_for(upstream: &Upstream) -> reqwest::Result<Storage> {
    Storage::new(&upstream.transport(), Reach::of_storage(upstream.origin()))
}
