//! Takes in the body of one request: fills the package with it, or compares it with what the
//! package holds.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::claims::Claims;
use super::lease::Lease;
use super::receipt::{Evidence, Receipt};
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

/// Limits how long the parts in flight may take to finish after an upload with a key has failed. A
/// repeat need not send the finished parts again.
const LAST_PARTS: Duration = Duration::from_secs(30);
/// Replaces `LAST_PARTS` once a repeat is waiting to take over.
const LAST_PARTS_WHEN_SUPERSEDED: Duration = Duration::from_secs(2);

/// Holds one request's unread body, and everything that is needed to write the body to a package.
pub struct Intake<'a> {
    pub(super) context: &'a Context,
    pub(super) request: &'a UploadRequest,
    /// Tells whether the client is still waiting for the response.
    pub(super) presence: Presence,
    contents: Contents,
    length: Option<u64>,
    slot: TransferSlot,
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
    /// Runs the checks that do not need the body. These checks come first, because reading the body
    /// sends `100 Continue`, which makes the client start sending.
    pub async fn new(
        context: &'a Context,
        request: &'a UploadRequest,
        body: Incoming,
        slot: TransferSlot,
        presence: Presence,
    ) -> Result<Self, Failure> {
        let length = body.length();
        let limits = Limits::fetch(&context.api, request.key.is_some()).await;
        if !request.is_tar {
            limits.layout(&request.path, length, &context.files.settings)?;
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

    /// Checks the request's paths against the files in a package of the client's, and registers the
    /// transfer for the status page.
    pub(super) async fn prepare(
        &mut self,
        package: Arc<OpenPackage>,
        is_resumed: bool,
    ) -> Result<(), Failure> {
        if !package.is_own {
            self.contents.paths = taken_paths(self.request, &package).await?;
            self.contents.paths.reserve_for(self.request)?;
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

    /// Writes the body to the prepared package, and removes any other file that this delivery has
    /// added.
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
            if request.wants_manifest {
                writer.claims.take(MANIFEST, EntryKind::File).await?;
            }
            if !request.is_tar {
                writer.claims.take(&request.path, EntryKind::File).await?;
            }
            if prepared.is_resumed {
                package.reconcile().await?;
            }
            writer.write(&mut self.contents).await
        };
        let written = unless_interrupted(lease, package, request, write).await;
        if written.is_err() && lease.has_key() {
            finish_last_parts(&mut writer, lease, package, request).await;
        }
        writer.abort().await;
        written?;
        if prepared.is_resumed || package.has_unconfirmed_entries() {
            let folders = self.contents.paths.empty_folders();
            remove_all_else(package, &self.contents.files, &folders).await?;
        }
        Ok(Receipt::new(
            package,
            std::mem::take(&mut self.contents.files),
        ))
    }

    /// Reads the body, and returns the receipt if the body holds exactly the files of the package.
    /// Returns `None` if the files differ.
    pub(super) async fn compare(
        &mut self,
        lease: &Lease,
        package: &OpenPackage,
        evidence: Evidence,
    ) -> Result<Option<Receipt>, Failure> {
        let compare = Receipt::of_same_body(package, &mut self.contents, evidence);
        unless_interrupted(lease, package, self.request, compare).await
    }

    /// Tells the status page and the catalog how the request has ended.
    pub(super) fn end(self, outcome: &Result<Receipt, Failure>) {
        let Some(prepared) = &self.prepared else {
            if let Err(failure) = outcome {
                self.context
                    .note_failed_start(&self.request.path, self.length, failure);
            }
            return;
        };
        let package = &prepared.package;
        let has_only_added_files = !package.is_own
            && !prepared.is_resumed
            && self.contents.paths.empty_folders().is_empty();
        match outcome {
            // Updating the cached file list saves the next upload into this package from fetching
            // the list.
            Ok(receipt) if has_only_added_files => self
                .context
                .catalog
                .note_upload(&package.id, &receipt.as_listed()),
            Ok(_) | Err(_) => self.context.catalog.forget(&package.id),
        }
        let ending = match outcome {
            Ok(_) => Ok(()),
            Err(failure) => Err(failure.clone()),
        };
        prepared.transfer.end(ending);
    }
}

/// Gives the parts in flight some time to reach storage after the upload has failed.
async fn finish_last_parts(
    writer: &mut Writer,
    lease: &Lease,
    package: &OpenPackage,
    request: &UploadRequest,
) {
    let last_parts = unless_interrupted(lease, package, request, writer.finish());
    if let Ok(Err(failure)) = timeout(LAST_PARTS, last_parts).await
        && failure.reason == Reason::UploadSuperseded
    {
        let _ = timeout(LAST_PARTS_WHEN_SUPERSEDED, writer.finish()).await;
    }
}

/// Returns the paths that are already taken in a package that the client has named.
///
/// For a single file, the cached file list is used if it shows the file's path as free. In all
/// other cases, a fresh list is fetched.
async fn taken_paths(request: &UploadRequest, package: &OpenPackage) -> Result<Paths, Failure> {
    let Context { catalog, api, .. } = &package.context;
    let paths_in = |tree: Arc<Tree>| {
        let added_earlier = package.journal.select(|path, _| Some(path.clone()));
        Paths::with_existing(tree, HashSet::from_iter(added_earlier))
    };
    let is_free = |tree| !request.is_tar && paths_in(tree).add_file(&request.path).is_ok();
    let max_age = if catalog.cached(api, &package.id).is_some_and(is_free) {
        catalog::MAX_AGE
    } else {
        Duration::ZERO
    };
    match catalog.tree(api, &package.id, max_age).await {
        Ok(tree) => Ok(paths_in(tree)),
        // The client may be able to add files that it cannot list, as on another account's portal.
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
    let files = files.iter().map(|file| &*file.new.path);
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

/// Runs `work` until a newer request wants the delivery, the proxy stops, or a reload forbids the
/// upload.
pub(super) async fn unless_interrupted<T>(
    lease: &Lease,
    package: &OpenPackage,
    request: &UploadRequest,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let calls = request.destination.calls().in_package(Some(&package.id));
    tokio::select! {
        biased;
        failure = lease.interrupted() => Err(failure),
        refusal = package.context.api.revoked(&calls) => Err(refusal),
        outcome = work => outcome,
    }
}
