//! Keeps two uploads, on any replicas, from writing to the same path of an open package. MASV's
//! file list would show such a conflict too late.
//!
//! Before an upload uses a path, it stores a *claim* that names the upload's record. A claim is
//! never released. Once its upload has ended, a claim only means that the path must be checked
//! against a file list that was fetched after that end.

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

/// A stored claim starts with `FILE` or `FOLDER`, followed by the name of its upload's record.
const FILE: char = 'f';
const FOLDER: char = 'd';

/// Claims paths in the store for one request.
pub struct Claims {
    package: Arc<OpenPackage>,
    lease: Arc<Lease>,
    /// Holds the names of the claims on folders that this request has made.
    folders: HashSet<String>,
    /// Remembers the last rival that was found to have ended, which saves reading its record again.
    last_ended: Option<EndedUpload>,
}

/// Names another upload that is known to have ended. Any file list that was fetched after `seen`
/// includes that upload's files.
struct EndedUpload {
    name: String,
    seen: Instant,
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
    /// Claims the path and each folder above it. A store that fails does not fail the upload.
    async fn take(&mut self, path: &str, kind: EntryKind) -> Result<(), Failure> {
        if self.package.is_own {
            return Ok(());
        }
        let mut wanted =
            Vec::from_iter(path::ancestors(path).map(|folder| (folder, EntryKind::Folder)));
        wanted.push((path, kind));
        for (path, kind) in wanted {
            let deliveries = self.lease.deliveries();
            let name = deliveries.path_claim_name(&self.package.id, path);
            if kind == EntryKind::Folder {
                let is_new = self.folders.insert(name.clone());
                if !is_new {
                    continue;
                }
            }
            match self.take_one(name, path, kind).await {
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
            folders: HashSet::new(),
            last_ended: None,
        }
    }

    /// Stores the claim `name` on one path. A rival's claim is overwritten only if the rival has
    /// ended and has left nothing in the way at the path.
    async fn take_one(
        &mut self,
        name: String,
        path: &str,
        kind: EntryKind,
    ) -> Result<(), ClaimError> {
        let lease = self.lease.clone();
        let deliveries = lease.deliveries();
        let cell = Cell::new(&deliveries.store, name, deliveries.retention);
        let letter = match kind {
            EntryKind::File => FILE,
            EntryKind::Folder => FOLDER,
        };
        // `overruled` names the rival whose claim may be overwritten.
        let mut overruled: Option<String> = None;
        loop {
            let take_unless_held = |claim: Option<String>| {
                let rival = claim.as_deref().and_then(|claim| rival_in(claim, kind));
                match rival {
                    Some(rival) if rival != lease.name && Some(rival) != overruled.as_deref() => {
                        (Update::Keep, Some(rival.to_owned()))
                    }
                    _ => (Update::Set(format!("{letter}{}", lease.name)), None),
                }
            };
            let Some(rival) = cell.update(take_unless_held).await? else {
                return Ok(());
            };
            let Some(ended) = self.end_of(&rival).await? else {
                return Err(ClaimError::Refused(path_taken(path)));
            };
            self.check_list(path, kind, ended)
                .await
                .map_err(ClaimError::Refused)?;
            overruled = Some(rival);
        }
    }

    /// Returns when the upload `name` was seen to have ended, or `None` if it still holds its
    /// paths.
    async fn end_of(&mut self, name: &str) -> Result<Option<Instant>, StoreError> {
        if let Some(ended) = self.last_ended.as_ref().filter(|ended| ended.name == name) {
            return Ok(Some(ended.seen));
        }
        let text = self.lease.deliveries().store.get(name).await?;
        let record = text.as_deref().and_then(DeliveryRecord::parse);
        if record.is_some_and(|record| record.holds_its_paths()) {
            return Ok(None);
        }
        let ended = self.last_ended.insert(EndedUpload {
            name: name.to_owned(),
            seen: Instant::now(),
        });
        Ok(Some(ended.seen))
    }

    /// Fails if a file list that was fetched after `since` shows that `path` is taken.
    async fn check_list(&self, path: &str, kind: EntryKind, since: Instant) -> Result<(), Failure> {
        let context = &self.package.context;
        let tree =
            context
                .catalog
                .tree_since(&context.api, &self.package.id, since, Duration::ZERO);
        match tree.await.map(|tree| tree.get(path)) {
            Ok(Some(Node::Folder)) if kind == EntryKind::Folder => Ok(()),
            Ok(Some(_)) => Err(path_taken(path)),
            // The client may be able to add files that it cannot list, as on another account's
            // portal.
            Ok(None) | Err(CallError::Refused(_)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// Returns the upload that a stored claim names, unless both claims are for a folder, which uploads
/// can share.
fn rival_in(claim: &str, kind: EntryKind) -> Option<&str> {
    let (held_kind, holder) = claim.split_at_checked(1)?;
    let is_shared = kind == EntryKind::Folder && held_kind.starts_with(FOLDER);
    (!is_shared).then_some(holder)
}
