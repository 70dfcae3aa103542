//! What the handlers work with.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use dashmap::DashSet;
use http::request::Parts;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::api::ClientApi;
use super::backoff::Backoff;
use super::catalog::Catalog;
use super::scheduler::Scheduler;
use super::storage::Storage;
use super::transfers::{Progress, Transfers};
use crate::config::FileSettings;
use crate::failure::{Failure, Reason};
use crate::proxy::{ApiService, Caller};
use crate::telemetry::FileMetrics;

/// With the default `shutdown.deadline`, this stays within the 30 s that Kubernetes gives a pod.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(3);

/// One for the process. It outlasts a reload.
pub struct FileEngine {
    pub(super) settings: FileSettings,
    pub(super) stall: Duration,
    pub(super) storage: Storage,
    pub(super) scheduler: Arc<Scheduler>,
    pub(super) temp_dir: PathBuf,
    pub(super) backoff: Backoff,
    pub(super) transfers: Transfers,
    /// The package and path of each single file that is being added to an open package.
    pub(super) claims: DashSet<(String, String)>,
    pub(super) uploads: TaskTracker,
    pub(super) stopping: CancellationToken,
}

impl FileEngine {
    pub fn new(
        settings: FileSettings,
        stall: Duration,
        client: reqwest::ClientBuilder,
        metrics: FileMetrics,
    ) -> reqwest::Result<Self> {
        Ok(Self {
            stall,
            storage: Storage::new(client, stall)?,
            scheduler: Scheduler::new(&settings, metrics.buffered.clone()),
            temp_dir: settings.temp_dir.clone().unwrap_or_else(std::env::temp_dir),
            backoff: Backoff::new(settings.retries.unwrap_or(8), metrics.retries.clone()),
            transfers: Transfers::new(metrics),
            claims: DashSet::new(),
            uploads: TaskTracker::new(),
            stopping: CancellationToken::new(),
            settings,
        })
    }

    /// The transfers under way, oldest first.
    pub fn transfers(&self) -> Vec<Progress> {
        self.transfers.under_way()
    }

    /// Aborts the uploads under way, and gives them a moment to delete their unfinished packages. Returns
    /// whether there were any.
    pub async fn stop(&self) -> bool {
        let had_uploads = !self.uploads.is_empty();
        self.stopping.cancel();
        self.uploads.close();
        if tokio::time::timeout(CLEANUP_TIMEOUT, self.uploads.wait()).await.is_err() {
            tracing::warn!("{} uploads could not clean up, and may leave unfinished packages", self.uploads.len());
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
}

/// For one request of one client.
#[derive(Clone)]
pub struct Context {
    pub files: Arc<FileEngine>,
    pub api: ClientApi,
    pub catalog: Arc<Catalog>,
}

impl FromRequestParts<Shared> for Context {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, shared: &Shared) -> Result<Self, Failure> {
        let caller = parts.extensions.get::<Arc<Caller>>().cloned();
        let caller = caller.ok_or_else(|| Reason::Internal.because("The request has no client. Report this."))?;
        let Shared { files, service, catalog } = shared.clone();
        Ok(Self { api: ClientApi::new(service, caller, files.backoff.clone()), files, catalog })
    }
}
