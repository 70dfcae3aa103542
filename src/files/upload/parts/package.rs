//! Adds files and folders to a package, and removes them again.
//!
//! An *entry* is MASV's object for one file or folder, and the journal says which entries belong to
//! this delivery. If the reply to adding an entry is lost, the entry's path is *unconfirmed*: MASV
//! may have an entry there whose id the journal lacks. Such an entry is a *stray*, and is found
//! through MASV's file list and removed.
//!
//! *The client's package* is an existing package that the client has named. Unlike a package that
//! the delivery has created, it may also hold entries of other uploads, which must stay.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::journal::{Event, Journal, Position, StoredFile};
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, with_file_path};
use crate::files::context::Context;
use crate::files::retry::{Attempt, Setback};
use crate::files::{catalog, dates, path};
use crate::masv::{AddedEntry, Call, EntryKind, ListedFile, NewEntry};

const PARALLEL_REMOVALS: usize = 8;

/// Keeps a request from changing the package after a newer request has taken over its delivery.
///
/// Each call that adds, finalizes or removes an entry passes the fence first. Sending a part does
/// not pass the fence. At worst, a late part overwrites a part of the newer request. Storage then
/// refuses to finalize the file, because the part's ETag no longer matches.
///
/// An upload with no `Idempotency-Key` cannot be taken over, so its fence does nothing.
#[async_trait]
pub trait Fence: Send + Sync {
    /// Waits until the journal is stored up to `position` and the request is sure that it still
    /// holds the delivery's lease. With `Position::START`, only the lease is checked. Fails if a
    /// newer request has taken over, or if the store stays down for too long.
    async fn pass(&self, position: Position) -> Result<(), Failure>;
}

/// Describes an entry that MASV has confirmed.
pub struct Added {
    pub id: String,
    pub reply: AddedEntry,
    /// Locates the journal event that holds the entry's id.
    pub position: Position,
}

/// Changes the entries of one package on behalf of a delivery, and records each change in the
/// journal.
pub struct OpenPackage {
    pub context: Context,
    pub id: String,
    /// Is true if this delivery created the package, and false if the client named an existing
    /// package.
    pub is_created_by_delivery: bool,
    pub journal: Arc<Journal>,
    pub fence: Arc<dyn Fence>,
    /// Holds the paths at which MASV may have made an entry whose id the proxy never learned.
    unconfirmed_paths: Mutex<HashSet<Arc<str>>>,
    has_file_in_doubt: AtomicBool,
}

impl OpenPackage {
    pub fn new(
        context: Context,
        id: String,
        is_created_by_delivery: bool,
        journal: Arc<Journal>,
        fence: Arc<dyn Fence>,
    ) -> Self {
        // An interrupted request may have left paths in the journal whose entry has no id.
        let unconfirmed_paths =
            journal.select(|path, file| file.id.is_none().then(|| path.clone()));
        Self {
            context,
            id,
            is_created_by_delivery,
            journal,
            fence,
            unconfirmed_paths: HashSet::from_iter(unconfirmed_paths).into(),
            has_file_in_doubt: false.into(),
        }
    }

    /// Returns whether adding any entry has had an unknown outcome, so that the package may hold a
    /// stray.
    pub fn has_unconfirmed_entries(&self) -> bool {
        !self.unconfirmed_paths.lock().is_empty()
    }

    /// Returns whether any file is in doubt: the proxy has asked MASV to finalize the file, and
    /// cannot find out whether MASV did.
    pub fn has_file_in_doubt(&self) -> bool {
        self.has_file_in_doubt.load(Relaxed)
    }

    pub(super) fn note_file_in_doubt(&self) {
        self.has_file_in_doubt.store(true, Relaxed);
    }

    /// Adds a file or a folder to the package. If this delivery already has an entry at `path`,
    /// that entry is removed first.
    pub(super) async fn add(
        &self,
        path: &Arc<str>,
        kind: EntryKind,
        size: Option<u64>,
        modified: Option<SystemTime>,
    ) -> Result<Added, Failure> {
        if let Some(id) = self.journal.get(path).and_then(|file| file.id) {
            self.remove(path, &id).await.map_err(with_file_path(path))?;
        }
        let adding_event = self.journal.note(path, Event::Adding);
        if self.is_created_by_delivery {
            // Only this delivery adds to this package, so any entry that the journal lacks is a
            // stray. Strays can thus be found without the `Adding` event, and only the lease is
            // checked.
            self.fence.pass(Position::START).await?;
        } else {
            // In the client's package, the event must be stored first. After a crash, only this
            // event tells our stray from another upload's entry.
            //
            // With an `Idempotency-Key`, the fence stores the event. Without a key the fence does
            // nothing, so the event is flushed here, and the upload goes on if that flush fails.
            let _ = self.journal.flush_to(adding_event).await;
            self.fence.pass(adding_event).await?;
        }
        let (folder, name) = path::split(path);
        let modified = dates::format(modified.unwrap_or_else(SystemTime::now));
        let entry = NewEntry {
            kind,
            folder,
            name,
            size,
            modified: &modified,
        };
        let call = Call::add_entry(&self.id, &entry);
        let try_once = |attempt| self.try_to_add(path, &call, attempt);
        let reply = self.context.api.retries.run(try_once).await?;
        let id = reply.file.id.clone().ok_or_else(|| {
            Reason::UpstreamError.because("MASV gave no id for an added file. Report this.")
        })?;
        let event = Event::Added {
            id: id.clone(),
            is_folder: kind == EntryKind::Folder,
        };
        let position = self.journal.note(path, event);
        Ok(Added {
            id,
            reply,
            position,
        })
    }

    /// Makes one attempt to add an entry. A retry first removes any entry that the previous attempt
    /// has made, and gives up if that removal fails.
    async fn try_to_add(
        &self,
        path: &Arc<str>,
        call: &Call<AddedEntry>,
        attempt: Attempt<Failure>,
    ) -> Result<AddedEntry, Setback<Failure>> {
        if let Some(previous_failure) = attempt.previous {
            self.remove_strays_at(path)
                .await
                .map_err(|_| previous_failure)?;
            self.fence.pass(Position::START).await?;
        }
        match self.context.api.fetch(call).await {
            Ok(reply) => Ok(reply),
            Err(CallError::Uncertain(failure)) => {
                self.unconfirmed_paths.lock().insert(path.clone());
                Err(Setback::Transient(failure))
            }
            Err(error) => {
                // MASV has certainly added nothing, so the `Adding` event is taken back.
                self.journal.note(path, Event::Removed);
                Err(Setback::Final(with_file_path(path)(error)))
            }
        }
    }

    /// Removes the entries at `path` that may belong to this delivery.
    async fn remove_strays_at(&self, path: &str) -> Result<(), CallError> {
        let mut strays = self.list().await?;
        strays.retain(|item| item.raw_path() == path && self.may_be_stray(item));
        self.remove_strays(strays).await
    }

    /// Makes the package and the journal agree after an interruption.
    ///
    /// Strays are removed from the package, and entries that MASV does not have are removed from
    /// the journal. Nothing happens if the client is not allowed to list the package.
    pub async fn reconcile(&self) -> Result<(), CallError> {
        let mut list = match self.list().await {
            // The client may not list the package. A refusal with `Retry-After`, such as a rate
            // limit, is only temporary, so the next arm returns it as an error.
            Err(CallError::Refused(failure)) if failure.retry_after.is_none() => return Ok(()),
            list => list?,
        };
        let listed_ids: HashSet<String> = list.iter().map(|item| item.id.clone()).collect();
        let journal_ids =
            HashSet::<String>::from_iter(self.journal.select(|_, file| file.id.clone()));
        list.retain(|item| {
            // In the client's package, strays can be only at unconfirmed paths. An unknown entry
            // elsewhere belongs to another upload.
            let path_may_have_stray = self.is_created_by_delivery
                || self.unconfirmed_paths.lock().contains(&*item.raw_path());
            !journal_ids.contains(&item.id) && path_may_have_stray && self.may_be_stray(item)
        });
        self.remove_strays(list).await?;

        let is_gone = |file: &StoredFile| match &file.id {
            // MASV's list may omit folders and unfinished files, so absence proves nothing for
            // them.
            Some(id) => file.finalized.is_some() && !listed_ids.contains(id),
            // MASV never confirmed this entry. If MASV lists it, it has just been removed as a
            // stray. Otherwise the proxy cannot find it, and forgets it.
            None => true,
        };
        let gone_paths = self
            .journal
            .select(|path, file| is_gone(file).then(|| path.clone()));
        for path in gone_paths {
            self.journal.note(&path, Event::Removed);
        }
        Ok(())
    }

    /// Returns whether a listed entry could be a stray of this delivery.
    ///
    /// A zip that MASV itself adds to the list is never a stray. In the client's package, a
    /// finalized file is not a stray either. The proxy cannot finalize a file whose id it never
    /// learned, so such a file belongs to another upload.
    fn may_be_stray(&self, item: &ListedFile) -> bool {
        let is_finalized_file = item.completed == Some(true) && !item.is_folder();
        !item.is_zip() && (self.is_created_by_delivery || !is_finalized_file)
    }

    /// Removes everything that this delivery has added.
    pub async fn remove_all(&self) -> Result<(), CallError> {
        if self.has_unconfirmed_entries() {
            self.reconcile().await?;
        }
        self.remove_where(|_path, _file| true).await
    }

    /// Removes this delivery's half-written files.
    pub async fn remove_unfinished(&self) -> Result<(), CallError> {
        self.reconcile().await?;
        // A crash may have kept the journal from recording that a file was finalized, so MASV's
        // list is checked too. If the list is refused, the journal alone decides.
        let list = match self.list().await {
            Ok(list) => list,
            Err(CallError::Refused(_)) => Vec::new(),
            Err(error) => return Err(error),
        };
        let completed_ids: HashSet<String> = list
            .into_iter()
            .filter(|item| item.completed == Some(true))
            .map(|item| item.id)
            .collect();
        let is_finished = |file: &StoredFile| {
            file.is_folder
                || file.finalized.is_some()
                || file
                    .id
                    .as_ref()
                    .is_some_and(|id| completed_ids.contains(id))
        };
        self.remove_where(|_, file| !is_finished(file)).await
    }

    /// Removes each entry of this delivery for which `choose` returns `true`. Stops at the first
    /// removal that fails.
    pub async fn remove_where(
        &self,
        choose: impl Fn(&str, &StoredFile) -> bool,
    ) -> Result<(), CallError> {
        let mut chosen = self.journal.select(|path, file| {
            let id = file.id.clone()?;
            choose(path, file).then(|| (path.clone(), id))
        });
        // Sorting by path makes the order of the removals repeatable. The journal's order is not.
        chosen.sort();
        let removals =
            stream::iter(chosen).map(|(path, id)| async move { self.remove(&path, &id).await });
        removals
            .buffer_unordered(PARALLEL_REMOVALS)
            .try_collect()
            .await
    }

    /// Removes an entry that the journal knows.
    ///
    /// The entry is first recorded as *spoiled*, so that no later request relies on it. Otherwise a
    /// later request could reuse the entry while the call to remove it is still on its way to MASV.
    async fn remove(&self, path: &Arc<str>, id: &str) -> Result<(), CallError> {
        let spoiled_event = self.journal.note(path, Event::Spoiled);
        self.remove_id(id, spoiled_event).await?;
        self.journal.note(path, Event::Removed);
        Ok(())
    }

    /// Removes entries that the journal does not know, and for which it therefore needs no event.
    async fn remove_strays(&self, strays: Vec<ListedFile>) -> Result<(), CallError> {
        let removals = stream::iter(strays)
            .map(|item| async move { self.remove_id(&item.id, Position::START).await });
        removals
            .buffer_unordered(PARALLEL_REMOVALS)
            .try_collect()
            .await
    }

    /// Asks MASV to remove the entry `id`, once the journal is stored up to `must_be_stored`.
    async fn remove_id(&self, id: &str, must_be_stored: Position) -> Result<(), CallError> {
        self.fence
            .pass(must_be_stored)
            .await
            .map_err(CallError::Unavailable)?;
        let call = Call::remove_entry(&self.id, id);
        match self.context.api.send(&call).await {
            Ok(_) => Ok(()),
            // A 404 may mean that an earlier try has removed the entry, or that MASV does not offer
            // this call, whose path is a guess. The removal has failed only if the file list still
            // shows the entry. If the list is refused, the entry is taken to be gone.
            Err(CallError::Refused(failure)) if failure.reason == Reason::NotFound => {
                match self.list().await {
                    Ok(list) if list.iter().any(|item| item.id == id) => {
                        Err(CallError::Refused(failure))
                    }
                    Ok(_) | Err(CallError::Refused(_)) => Ok(()),
                    Err(error) => Err(error),
                }
            }
            Err(error) => Err(error),
        }
    }

    /// Fetches the package's file list from MASV.
    pub(super) async fn list(&self) -> Result<Vec<ListedFile>, CallError> {
        catalog::list(&self.context.api, &self.id).await
    }
}
