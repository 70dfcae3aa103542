//! Keeps two uploads, on any replicas, off one path of an open package. The file list would show it too late.
//!
//! A claim names its upload, and is not given back. Once that upload has ended, the claim only means that an older file
//! list cannot be trusted for this path.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::package::Package;
use super::paths::taken;
use crate::failure::Failure;
use crate::files::api::CallError;
use crate::files::path;
use crate::files::tree::Node;
use crate::store::{Cell, StoreError, Update, hash};

const FILE: char = 'f';
const FOLDER: char = 'd';

pub struct Claims {
    package: Arc<Package>,
    /// The keys of the folders that have been claimed.
    folders: HashSet<String>,
    /// An upload that has ended, and when that was seen. Its files are in any later list.
    ended: Option<(String, tokio::time::Instant)>,
}

impl Claims {
    pub fn new(package: Arc<Package>) -> Self {
        Self {
            package,
            folders: HashSet::new(),
            ended: None,
        }
    }

    /// Claims the path and each folder above it. A store that fails does not fail the upload.
    pub async fn take(&mut self, path: &str, is_file: bool) -> Result<(), Failure> {
        if self.package.is_own {
            return Ok(());
        }
        let folders = path::ancestors(path).map(|folder| (folder, FOLDER));
        for (path, kind) in folders
            .chain([(path, if is_file { FILE } else { FOLDER })])
            .collect::<Vec<_>>()
        {
            let key = self
                .package
                .record
                .records
                .claim_name(&self.package.id, &hash(path.as_bytes()));
            if kind == FILE || self.folders.insert(key.clone()) {
                self.take_one(&key, path, kind).await.unwrap_or(Ok(()))?;
            }
        }
        Ok(())
    }

    async fn take_one(
        &mut self,
        key: &str,
        path: &str,
        kind: char,
    ) -> Result<Result<(), Failure>, StoreError> {
        let record = self.package.record.clone();
        let records = &record.records;
        let cell = Cell::new(&records.store, key.to_owned(), records.keep);
        // This is the other upload whose claim has been found to be void.
        let mut overruled: Option<String> = None;
        loop {
            let take_unless_held = |claim: Option<String>| {
                let rival = claim.as_deref().and_then(|claim| rival_in(claim, kind));
                match rival {
                    Some(rival) if rival != record.name && Some(rival) != overruled.as_deref() => {
                        (Update::Keep, Some(rival.to_owned()))
                    }
                    _ => (Update::Set(format!("{kind}{}", record.name)), None),
                }
            };
            let Some(rival) = cell.update(take_unless_held).await? else {
                return Ok(Ok(()));
            };
            if self.ended.as_ref().is_none_or(|(ended, _)| *ended != rival) {
                let head = records.read(&rival).await?;
                if head.is_some_and(|head| head.holds_its_paths()) {
                    return Ok(Err(taken(path)));
                }
                self.ended = Some((rival.clone(), tokio::time::Instant::now()));
            }
            if let Err(failure) = self.check_list(path, kind).await {
                return Ok(Err(failure));
            }
            overruled = Some(rival);
        }
    }

    async fn check_list(&self, path: &str, kind: char) -> Result<(), Failure> {
        let (Package { context, id, .. }, since) =
            (&*self.package, self.ended.as_ref().map(|(_, since)| *since));
        let since = since.unwrap_or_else(tokio::time::Instant::now);
        match context
            .catalog
            .tree_since(&context.api, id, since, Duration::ZERO)
            .await
            .map(|tree| tree.get(path))
        {
            Ok(Some(Node::Folder)) if kind == FOLDER => Ok(()),
            Ok(Some(_)) => Err(taken(path)),
            // The client may be able to add files that it cannot list, as on another account's portal.
            Ok(None) | Err(CallError::Refused(_)) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// Returns the upload that a stored claim names, unless both claims are for a folder, which uploads can share.
fn rival_in(claim: &str, kind: char) -> Option<&str> {
    let (held_kind, holder) = claim.split_at_checked(1)?;
    let is_shared = kind == FOLDER && held_kind.starts_with(FOLDER);
    (!is_shared).then_some(holder)
}
