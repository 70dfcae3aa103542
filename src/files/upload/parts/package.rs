//! Adding files and folders to a package, and taking them out again. The journal knows which are this delivery's.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::journal::{Event, Journal, Position, StoredFile};
use crate::failure::{Failure, Reason};
use crate::files::api::{CallError, about};
use crate::files::context::Context;
use crate::files::retry::{Attempt, Setback};
use crate::files::{catalog, dates, path};
use crate::masv::{AddedEntry, Call, Listed};

const PARALLEL_REMOVALS: usize = 8;

/// Keeps a request that has lost its delivery from changing the package behind its successor's back.
///
/// Each call that adds, finalizes or removes an entry passes the fence first. Parts do not, because a part that is
/// overwritten only makes storage refuse the file.
#[async_trait]
pub trait Fence: Send + Sync {
    /// Returns once the journal is stored up to `position`, and the request is sure to hold the delivery still.
    async fn pass(&self, position: Position) -> Result<(), Failure>;
}

#[derive(Clone, Copy, PartialEq)]
pub enum EntryKind {
    File,
    Folder,
}

/// An entry that MASV has confirmed.
pub struct Added {
    pub id: String,
    pub reply: AddedEntry,
    /// Where the journal has its id.
    pub position: Position,
}

pub struct OpenPackage {
    pub context: Context,
    pub id: String,
    /// Whether this delivery created it.
    pub is_own: bool,
    pub journal: Arc<Journal>,
    pub fence: Arc<dyn Fence>,
    /// The paths at which MASV may have made an entry whose id was never learned.
    unconfirmed: Mutex<HashSet<Arc<str>>>,
    has_file_in_doubt: AtomicBool,
}

impl OpenPackage {
    pub fn new(
        context: Context,
        id: String,
        is_own: bool,
        journal: Arc<Journal>,
        fence: Arc<dyn Fence>,
    ) -> Self {
        let unconfirmed = journal.select(|path, file| file.id.is_none().then(|| path.clone()));
        Self {
            context,
            id,
            is_own,
            journal,
            fence,
            unconfirmed: HashSet::from_iter(unconfirmed).into(),
            has_file_in_doubt: false.into(),
        }
    }

    pub fn has_unconfirmed_entries(&self) -> bool {
        !self.unconfirmed.lock().is_empty()
    }

    /// Whether a file has all its parts, and MASV does not say if it was finalized.
    pub fn has_file_in_doubt(&self) -> bool {
        self.has_file_in_doubt.load(Relaxed)
    }

    pub(super) fn note_file_in_doubt(&self) {
        self.has_file_in_doubt.store(true, Relaxed);
    }

    /// Adds a file or a folder in place of what this delivery had at `path`.
    pub(super) async fn add(
        &self,
        path: &Arc<str>,
        kind: EntryKind,
        size: Option<u64>,
        modified: Option<SystemTime>,
    ) -> Result<Added, Failure> {
        if let Some(id) = self.journal.get(path).and_then(|file| file.id) {
            self.remove(path, &id).await.map_err(about(path))?;
        }
        let intent = self.journal.note(path, Event::Adding);
        if self.is_own {
            self.fence.pass(Position::default()).await?;
        } else {
            // After a crash, only this event would tell the entry from another upload's. An upload with no key passes
            // every fence, and goes on if the store fails.
            let _ = self.journal.flush_to(intent).await;
            self.fence.pass(intent).await?;
        }
        let kind_name = match kind {
            EntryKind::File => "file",
            EntryKind::Folder => "directory",
        };
        let modified = dates::format(modified.unwrap_or_else(SystemTime::now));
        let call = Call::add_entry(&self.id, kind_name, path::split(path), size, &modified);
        let attempt = |attempt| self.try_to_add(path, &call, attempt);
        let reply = self.context.api.retries.run(attempt).await?;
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

    /// The call is repeated only if the package is known to have no entry from the attempt before.
    async fn try_to_add(
        &self,
        path: &Arc<str>,
        call: &Call<AddedEntry>,
        attempt: Attempt<Failure>,
    ) -> Result<AddedEntry, Setback<Failure>> {
        if let Some(unclear) = attempt.previous {
            self.clear_path(path).await.map_err(|_| unclear)?;
            self.fence.pass(Position::default()).await?;
        }
        match self.context.api.fetch(call).await {
            Ok(reply) => Ok(reply),
            Err(CallError::Uncertain(failure)) => {
                self.unconfirmed.lock().insert(path.clone());
                Err(Setback::Transient(failure))
            }
            Err(error) => {
                self.journal.note(path, Event::Removed);
                Err(Setback::Final(about(path)(error)))
            }
        }
    }

    async fn clear_path(&self, path: &str) -> Result<(), CallError> {
        let mut strays = self.list().await?;
        strays.retain(|item| item.raw_path() == path && self.may_be_own(item));
        self.remove_strays(strays).await
    }

    /// Makes the package and the journal agree after an interruption, if the client may list the package.
    pub async fn reconcile(&self) -> Result<(), CallError> {
        let mut list = match self.list().await {
            Err(CallError::Refused(failure)) if failure.retry_after.is_none() => return Ok(()),
            list => list?,
        };
        let listed: HashSet<String> = list.iter().map(|item| item.id.clone()).collect();
        let own = HashSet::<String>::from_iter(self.journal.select(|_, file| file.id.clone()));
        list.retain(|item| {
            let may_be_stray = self.is_own || self.unconfirmed.lock().contains(&*item.raw_path());
            !own.contains(&item.id) && may_be_stray && self.may_be_own(item)
        });
        self.remove_strays(list).await?;

        // MASV may not list a file until it is finalized, or a folder at all.
        let is_gone = |file: &StoredFile| match &file.id {
            Some(id) => file.finalized.is_some() && !listed.contains(id),
            None => true,
        };
        for path in self
            .journal
            .select(|path, file| is_gone(file).then(|| path.clone()))
        {
            self.journal.note(&path, Event::Removed);
        }
        Ok(())
    }

    /// In another's package, a file that is whole is never taken for an unconfirmed one of ours.
    fn may_be_own(&self, item: &Listed) -> bool {
        !item.is_zip() && (self.is_own || item.completed != Some(true) || item.is_folder())
    }

    /// Removes everything that this delivery has added.
    pub async fn remove_all(&self) -> Result<(), CallError> {
        if self.has_unconfirmed_entries() {
            self.reconcile().await?;
        }
        self.remove_where(|_, _| true).await
    }

    /// Removes this delivery's half-written files.
    pub async fn remove_unfinished(&self) -> Result<(), CallError> {
        self.reconcile().await?;
        let mut whole = match self.list().await {
            Err(CallError::Refused(_)) => Vec::new(),
            list => list?,
        };
        whole.retain(|item| item.completed == Some(true));
        let whole: HashSet<String> = whole.into_iter().map(|item| item.id).collect();
        let is_whole = |file: &StoredFile| {
            file.is_folder
                || file.finalized.is_some()
                || file.id.as_ref().is_some_and(|id| whole.contains(id))
        };
        self.remove_where(|_, file| !is_whole(file)).await
    }

    /// Removes those of this delivery's entries that `choose` picks. It stops at the first that fails.
    pub async fn remove_where(
        &self,
        choose: impl Fn(&str, &StoredFile) -> bool,
    ) -> Result<(), CallError> {
        let mut chosen = self.journal.select(|path, file| {
            let id = file.id.clone().filter(|_| choose(path, file))?;
            Some((path.clone(), id))
        });
        chosen.sort();
        let removals =
            stream::iter(chosen).map(|(path, id)| async move { self.remove(&path, &id).await });
        removals
            .buffer_unordered(PARALLEL_REMOVALS)
            .try_collect()
            .await
    }

    /// The removal may take effect late, so a successor must know beforehand that it cannot count on the entry.
    async fn remove(&self, path: &Arc<str>, id: &str) -> Result<(), CallError> {
        let intent = self.journal.note(path, Event::Spoiled);
        self.remove_id(id, intent).await?;
        self.journal.note(path, Event::Removed);
        Ok(())
    }

    async fn remove_strays(&self, strays: Vec<Listed>) -> Result<(), CallError> {
        let removals = stream::iter(strays)
            .map(|item| async move { self.remove_id(&item.id, Position::default()).await });
        removals
            .buffer_unordered(PARALLEL_REMOVALS)
            .try_collect()
            .await
    }

    async fn remove_id(&self, id: &str, intent: Position) -> Result<(), CallError> {
        self.fence
            .pass(intent)
            .await
            .map_err(CallError::Unavailable)?;
        match self
            .context
            .api
            .send(&Call::remove_entry(&self.id, id))
            .await
        {
            // A removal that was sent twice gets 404, and so would one at a path that MASV does not have.
            Err(CallError::Refused(failure)) if failure.reason == Reason::NotFound => {
                match self.list().await {
                    Ok(list) if list.iter().any(|item| item.id == id) => {
                        Err(CallError::Refused(failure))
                    }
                    Ok(_) | Err(CallError::Refused(_)) => Ok(()),
                    Err(error) => Err(error),
                }
            }
            outcome => outcome.map(drop),
        }
    }

    pub(super) async fn list(&self) -> Result<Vec<Listed>, CallError> {
        catalog::list(&self.context.api, &self.id).await
    }
}
