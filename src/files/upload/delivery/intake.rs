//! Takes in the body of one request: fills the package with the body, or compares the body with
//! what the package holds.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::claims::Claims;
use super::lease::Lease;
use super::receipt::{Receipt, SamenessProof};
use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::context::Context;
use crate::files::presence::Presence;
use crate::files::scheduler::TransferSlot;
use crate::files::transfers::{Direction, Transfer};
use crate::files::tree::Tree;
use crate::files::upload::body::{Contents, Incoming, MANIFEST, Paths, ReadFile};
use crate::files::upload::parts::{Limits, OpenPackage, Writer};
use crate::files::upload::request::UploadRequest;
use crate::files::{catalog, path};
use crate::masv::EntryKind;

/// Limits how long the parts in flight may take to finish after an upload with an `Idempotency-Key`
/// has failed. The wait is worthwhile because a repeat need not send the finished parts again.
const LAST_PARTS_WAIT: Duration = Duration::from_secs(30);
/// Replaces `LAST_PARTS_WAIT` once a repeat is waiting to take over.
const LAST_PARTS_WAIT_WHEN_SUPERSEDED: Duration = Duration::from_secs(2);

/// Holds one request's unread body, and everything that is needed to write the body to a package.
pub struct Intake<'a> {
    pub(super) context: &'a Context,
    pub(super) request: &'a UploadRequest,
    /// Tells whether the client is still waiting for the response.
    pub(super) presence: Presence,
    contents: Contents,
    /// Holds the length of the body, if the client has announced it.
    length: Option<u64>,
    slot: TransferSlot,
    /// Holds MASV's limits on the size and the number of a file's parts.
    limits: Limits,
    /// Holds the package once `prepare` has made it ready for the body.
    pub(super) prepared: Option<PreparedPackage>,
}

/// Holds a package that is being filled, and the transfer that reports the progress.
pub(super) struct PreparedPackage {
    pub package: Arc<OpenPackage>,
    pub transfer: Arc<Transfer>,
    /// Is true if an earlier request has worked on the package.
    is_resumed: bool,
}

impl<'a> Intake<'a> {
    /// Creates the intake, and runs the checks that do not need the body. The checks come first,
    /// because reading the body sends `100 Continue`, which makes the client start sending.
    pub async fn new(
        context: &'a Context,
        request: &'a UploadRequest,
        body: Incoming,
        slot: TransferSlot,
        presence: Presence,
    ) -> Result<Self, Failure> {
        let length = body.length();
        let is_resumable = request.idempotency_key_hash.is_some();
        let limits = Limits::fetch(&context.api, is_resumable).await;
        if !request.is_tar {
            // The layout is computed only to refuse a file that is too large for MASV.
            limits.layout(&request.path, length, context.settings())?;
        }
        Ok(Self {
            context,
            request,
            presence,
            contents: Contents::new(request, body)?,
            length,
            slot,
            limits,
            prepared: None,
        })
    }

    /// Sets `package` as the package to fill, and registers the transfer for the status page. An
    /// upload into an existing package fails here if one of its paths is already taken.
    pub(super) async fn prepare(
        &mut self,
        package: Arc<OpenPackage>,
        is_resumed: bool,
    ) -> Result<(), Failure> {
        if !package.is_created_by_delivery {
            self.contents.paths = taken_paths(self.request, &package).await?;
            self.contents.paths.add_known_in_advance(self.request)?;
        }
        let transfer = self.context.start_transfer(
            Direction::Upload,
            &package.id,
            &self.request.path,
            self.length,
        );
        self.prepared = Some(PreparedPackage {
            package,
            transfer: transfer.into(),
            is_resumed,
        });
        Ok(())
    }

    /// Writes the body to the prepared package. Then removes whatever this delivery has added that
    /// is not in the body, such as the files of an earlier request.
    pub(super) async fn fill(&mut self, lease: &Arc<Lease>) -> Result<Receipt, Failure> {
        let prepared = self
            .prepared
            .as_ref()
            .expect("the driver prepares the package first");
        let package = &prepared.package;
        let request = self.request;
        let claims = Box::new(Claims::new(package.clone(), lease.clone()));
        let mut writer = Writer::new(
            package.clone(),
            prepared.transfer.clone(),
            self.slot.clone(),
            self.limits,
            claims,
        );
        let write = async {
            // A claim reserves a path against other running uploads. The writer claims each path
            // when it reaches the file. These two paths are known in advance, so claiming them now
            // finds a conflict before the body is read.
            if request.wants_manifest {
                writer.claims.claim(MANIFEST, EntryKind::File).await?;
            }
            if !request.is_tar {
                writer.claims.claim(&request.path, EntryKind::File).await?;
            }
            if prepared.is_resumed {
                // The earlier request may have been interrupted between a call to MASV and the
                // journal entry for that call.
                package.reconcile().await?;
            }
            writer.write(&mut self.contents).await
        };
        let written = unless_interrupted(lease, package, request, write).await;
        // A repeat can reuse every part that storage has, so the parts in flight may finish. Only
        // an upload with an `Idempotency-Key` can have a repeat.
        if written.is_err() && lease.has_key() {
            finish_last_parts(&mut writer, lease, package, request).await;
        }
        // Any part that is still in flight is stopped before the failure is returned.
        writer.abort().await;
        written?;
        // Unwanted entries can come from an earlier request, or from a call to add an entry whose
        // reply was lost.
        let may_have_unwanted_entries = prepared.is_resumed || package.has_unconfirmed_entries();
        if may_have_unwanted_entries {
            let folders = self.contents.paths.empty_folders();
            remove_all_else(package, &self.contents.files, &folders).await?;
        }
        Ok(Receipt::new(
            package,
            std::mem::take(&mut self.contents.files),
        ))
    }

    /// Reads the body, and returns the receipt if the body holds exactly the files of the package.
    /// Returns `None` if the files differ. `evidence` says what counts as proof that two files are
    /// the same.
    pub(super) async fn compare(
        &mut self,
        lease: &Lease,
        package: &OpenPackage,
        evidence: SamenessProof,
    ) -> Result<Option<Receipt>, Failure> {
        let compare = Receipt::of_same_body(package, &mut self.contents, evidence);
        unless_interrupted(lease, package, self.request, compare).await
    }

    /// Tells the status page how the request has ended, and updates or drops the cached file list
    /// of the package.
    pub(super) fn end(self, outcome: &Result<Receipt, Failure>) {
        let Some(prepared) = &self.prepared else {
            if let Err(failure) = outcome {
                self.context
                    .note_failed_start(&self.request.path, self.length, failure);
            }
            return;
        };
        let package = &prepared.package;
        // A package that the delivery has created gets no further upload, so its list is not worth
        // updating. A resumed upload may have removed files, and a receipt omits empty folders. In
        // those two cases, adding the receipt's files would leave the list wrong.
        let can_update_cached_list = !package.is_created_by_delivery
            && !prepared.is_resumed
            && self.contents.paths.empty_folders().is_empty();
        match outcome {
            // Updating the cached file list saves the next upload into this package from fetching
            // the list.
            Ok(receipt) if can_update_cached_list => self
                .context
                .catalog
                .note_upload(&package.id, &receipt.as_listed()),
            Ok(_) | Err(_) => self.context.catalog.forget(&package.id),
        }
        let ending = match outcome {
            Ok(_) => Ok(()),
            Err(failure) => Err(failure.clone()),
        };
        prepared.transfer.set_outcome(ending);
    }
}

/// Gives the parts in flight some time to reach storage after the upload has failed.
async fn finish_last_parts(
    writer: &mut Writer,
    lease: &Lease,
    package: &OpenPackage,
    request: &UploadRequest,
) {
    let last_parts = unless_interrupted(lease, package, request, writer.wait_for_jobs());
    if let Ok(Err(failure)) = timeout(LAST_PARTS_WAIT, last_parts).await
        && failure.reason == Reason::UploadSuperseded
    {
        // A repeat is waiting to take over, so the parts get only a short time more. The outcome is
        // ignored, because the upload has failed already.
        let _ = timeout(LAST_PARTS_WAIT_WHEN_SUPERSEDED, writer.wait_for_jobs()).await;
    }
}

/// Returns the paths that are already taken in an existing package. The paths that
/// this delivery has added count as free.
///
/// For a single file, the cached file list is used if it shows the file's path as free. In all
/// other cases a fresh list is fetched, so that an outdated list never causes a refusal.
async fn taken_paths(request: &UploadRequest, package: &OpenPackage) -> Result<Paths, Failure> {
    let Context { catalog, api, .. } = &package.context;
    let paths_in = |tree: Arc<Tree>| {
        let added_earlier = package.journal.select(|path, _| Some(path.clone()));
        Paths::with_existing(tree, HashSet::from_iter(added_earlier))
    };
    let is_one_file_with_free_path =
        |tree| !request.is_tar && paths_in(tree).add_file(&request.path).is_ok();
    let cached_tree = catalog.cached(api, &package.id);
    let can_use_cache = cached_tree.is_some_and(is_one_file_with_free_path);
    // A maximum age of zero makes the catalog fetch the list anew.
    let max_age = if can_use_cache {
        catalog::MAX_AGE
    } else {
        Duration::ZERO
    };
    match catalog.tree(api, &package.id, max_age).await {
        Ok(tree) => Ok(paths_in(tree)),
        // If the list is refused for good, all paths count as free. The client may be able to add
        // files that it cannot list, as on another account's portal. A refusal with `retry_after`
        // is only temporary, and fails the upload.
        Err(CallError::Refused(failure)) if failure.retry_after.is_none() => Ok(Paths::default()),
        Err(error) => Err(error.into()),
    }
}

/// Removes every entry of this delivery except `files` and `folders`, and fails if any of the
/// wanted entries is missing.
async fn remove_all_else(
    package: &OpenPackage,
    files: &[ReadFile],
    folders: &[Arc<str>],
) -> Result<(), Failure> {
    let files = files.iter().map(|file| &*file.header.path);
    let wanted: HashSet<&str> = files.chain(folders.iter().map(Arc::as_ref)).collect();
    package
        .remove_where(|path, _| !wanted.contains(path))
        .await?;
    // An interrupted call to add or remove an entry may have taken effect in the meantime.
    package.reconcile().await?;
    match wanted.iter().find(|path| !package.journal.knows(path)) {
        Some(lost) => Err(Reason::SendAgain.because(format!(
            "MASV has lost {}, so it has to be sent again.",
            path::quoted(lost)
        ))),
        None => Ok(()),
    }
}

/// Runs `work`, and returns its outcome. Cancels `work` and fails if a newer request wants the
/// delivery, if the proxy stops, or if a reload of the settings forbids the upload.
pub(super) async fn unless_interrupted<T>(
    lease: &Lease,
    package: &OpenPackage,
    request: &UploadRequest,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let needed_calls = request.destination.calls().in_package(Some(&package.id));
    tokio::select! {
        biased;
        failure = lease.interrupted() => Err(failure),
        refusal = package.context.api.wait_until_forbidden(&needed_calls) => Err(refusal),
        outcome = work => outcome,
    }
}
