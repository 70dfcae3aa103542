//! Keeps two uploads, on any replicas, from writing to the same path of an open package. MASV's
//! file list cannot prevent such a clash, because both uploads could see the path as free.
//!
//! Before an upload uses a path, it stores a *claim* that names the upload's record. A claim is
//! never released. Instead, a later upload may overwrite the claim if the first upload has ended,
//! and if a file list that was fetched after that end shows that the path is free.
//!
//! An upload is known by the name of its record in the store, which is `Lease::record_name`. A
//! *rival* is another upload whose claim conflicts with the claim that this upload wants to make.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::lease::Lease;
use super::record::DeliveryRecord;
use crate::failure::Failure;
use crate::files::api::CallError;
use crate::files::path;
use crate::files::tree::Node;
use crate::files::upload::body::path_taken;
use crate::files::upload::parts::{OpenPackage, PathClaims};
use crate::masv::EntryKind;
use crate::store::{Cell, StoreError, Update};

/// A stored claim starts with one of these two prefixes, followed by the name of its upload's
/// record.
const FILE_PREFIX: char = 'f';
const FOLDER_PREFIX: char = 'd';

/// Claims paths in the store for one request.
pub struct Claims {
    package: Arc<OpenPackage>,
    lease: Arc<Lease>,
    /// Holds the store keys of the folders that this request has claimed, so that a folder with
    /// many files is claimed only once.
    claimed_folders: HashSet<String>,
    /// Remembers the last rival that was found to have ended, which saves reading its record again.
    last_ended: Option<EndedUpload>,
}

/// Names another upload that is known to have ended.
struct EndedUpload {
    record_name: String,
    /// Holds the time at which the end was noticed. Any file list that was fetched later includes
    /// the upload's files.
    noticed_at: Instant,
}

/// Says why a path could not be claimed.
enum ClaimError {
    /// The store has failed. The upload goes on without the claim.
    StoreFails,
    /// The path is taken, or MASV's file list could not be read. The upload fails.
    Refused(Failure),
}

impl From<StoreError> for ClaimError {
    fn from(_: StoreError) -> Self {
        Self::StoreFails
    }
}

#[async_trait]
impl PathClaims for Claims {
    /// Claims the path and each folder above it. If the store fails, the upload goes on anyway.
    async fn claim(&mut self, path: &str, kind: EntryKind) -> Result<(), Failure> {
        // A package that this delivery has created needs no claims. Uploads share only an existing
        // package that the client has named.
        if self.package.is_created_by_delivery {
            return Ok(());
        }
        let mut wanted =
            Vec::from_iter(path::ancestors(path).map(|folder| (folder, EntryKind::Folder)));
        wanted.push((path, kind));
        for (path, kind) in wanted {
            let delivery_store = self.lease.deliveries();
            let store_key = delivery_store.path_claim_name(&self.package.id, path);
            if kind == EntryKind::Folder {
                let is_new = self.claimed_folders.insert(store_key.clone());
                if !is_new {
                    continue;
                }
            }
            match self.claim_path(store_key, path, kind).await {
                Ok(()) | Err(ClaimError::StoreFails) => {}
                Err(ClaimError::Refused(failure)) => return Err(failure),
            }
        }
        Ok(())
    }
}

impl Claims {
    pub fn new(package: Arc<OpenPackage>, lease: Arc<Lease>) -> Self {
        Self {
            package,
            lease,
            claimed_folders: HashSet::new(),
            last_ended: None,
        }
    }

    /// Stores this upload's claim on `path` under `store_key`. A rival's claim is overwritten only
    /// if the rival has ended and has left nothing in the way at the path.
    async fn claim_path(
        &mut self,
        store_key: String,
        path: &str,
        kind: EntryKind,
    ) -> Result<(), ClaimError> {
        let lease = self.lease.clone();
        let delivery_store = lease.deliveries();
        // A `Cell` changes one entry of the store by compare-and-swap.
        let cell = Cell::new(&delivery_store.store, store_key, delivery_store.retention);
        let prefix = match kind {
            EntryKind::File => FILE_PREFIX,
            EntryKind::Folder => FOLDER_PREFIX,
        };
        // `cleared_rival` names a rival that has ended and has left the path free. The next pass of
        // the loop may overwrite that rival's claim.
        let mut cleared_rival: Option<String> = None;
        loop {
            // The closure returns the change to the store, and the rival that is in the way, if
            // any.
            let take_unless_held = |claim: Option<String>| {
                if let Some(claim) = &claim
                    && let Some(holder) = conflicting_holder(claim, kind)
                    && holder != lease.record_name
                    && Some(holder) != cleared_rival.as_deref()
                {
                    return (Update::Keep, Some(holder.to_owned()));
                }
                (Update::Set(format!("{prefix}{}", lease.record_name)), None)
            };
            let Some(rival) = cell.update(take_unless_held).await? else {
                return Ok(());
            };
            let Some(ended_by) = self.time_known_ended(&rival).await? else {
                return Err(ClaimError::Refused(path_taken(path)));
            };
            self.check_free_at_masv(path, kind, ended_by)
                .await
                .map_err(ClaimError::Refused)?;
            cleared_rival = Some(rival);
        }
    }

    /// Returns a time by which the upload `rival` had ended, or `None` if the upload is still
    /// adding files or may be continued by a repeat. An upload whose record is missing or
    /// unreadable counts as ended.
    async fn time_known_ended(&mut self, rival: &str) -> Result<Option<Instant>, StoreError> {
        if let Some(ended) = &self.last_ended
            && ended.record_name == rival
        {
            return Ok(Some(ended.noticed_at));
        }
        let text = self.lease.deliveries().store.get(rival).await?;
        let record = text.as_deref().and_then(DeliveryRecord::parse);
        if record.is_some_and(|record| record.holds_its_paths()) {
            return Ok(None);
        }
        let ended = self.last_ended.insert(EndedUpload {
            record_name: rival.to_owned(),
            noticed_at: Instant::now(),
        });
        Ok(Some(ended.noticed_at))
    }

    /// Fails if a file list that was fetched after `since` shows that `path` is taken.
    async fn check_free_at_masv(
        &self,
        path: &str,
        kind: EntryKind,
        since: Instant,
    ) -> Result<(), Failure> {
        let context = &self.package.context;
        // The age is measured at `since`, so zero accepts any list that was fetched from then on.
        let max_age = Duration::ZERO;
        let file_list = context
            .catalog
            .tree_since(&context.api, &self.package.id, since, max_age)
            .await;
        match file_list.map(|list| list.get(path)) {
            // Uploads can share a folder.
            Ok(Some(Node::Folder)) if kind == EntryKind::Folder => Ok(()),
            Ok(Some(_)) => Err(path_taken(path)),
            Ok(None) => Ok(()),
            // If the list is refused, the path counts as free. The client may be able to add files
            // that it cannot list, as on another account's portal.
            Err(CallError::Refused(_)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// Returns the upload that holds the stored `claim`, if that claim conflicts with a new claim of
/// the given `kind`. Two claims on a folder do not conflict, because uploads can share a folder.
fn conflicting_holder(claim: &str, kind: EntryKind) -> Option<&str> {
    let (held_kind, holder) = claim.split_at_checked(1)?;
    let is_shared = kind == EntryKind::Folder && held_kind.starts_with(FOLDER_PREFIX);
    if is_shared { None } else { Some(holder) }
}
