//! What the catalog keeps of one package for one client: its last list, or why there is none.

use std::sync::Arc;
use std::time::Duration;

use smart_default::SmartDefault;
use tokio::time::Instant;

use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::tree::{File, NoRoom, Tree};

pub const MAX_AGE: Duration = Duration::from_secs(30);
/// MASV allows one call in this time for the list of a package with over `LARGE_LIST` files.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
const LARGE_LIST: usize = 10_000;

#[derive(Clone)]
pub struct DatedTree {
    pub tree: Arc<Tree>,
    /// When MASV was asked for it.
    pub asked: Instant,
}

struct CachedFailure {
    error: CallError,
    /// Callers who asked before this time get the error, and make no call.
    until: Instant,
}

#[derive(SmartDefault)]
pub struct Slot {
    #[default(rand::random())]
    pub id: u64,
    list: Option<DatedTree>,
    failure: Option<CachedFailure>,
    last_miss: Option<Instant>,
    /// During a fetch, this gathers the uploaded files that the fetch may lack.
    uploaded_meanwhile: Option<Vec<(String, File)>>,
}

impl Slot {
    /// Returns what a caller from the time `asked` gets without a fetch, if anything.
    pub fn answer(
        &self,
        asked: Instant,
        max_age: Duration,
    ) -> Option<Result<Arc<Tree>, CallError>> {
        if let Some(list) = &self.list
            && list.asked + max_age >= asked
        {
            return Some(Ok(list.tree.clone()));
        }
        let failure = self
            .failure
            .as_ref()
            .filter(|failure| failure.until > asked)?;
        Some(Err(failure.error.clone()))
    }

    pub fn is_fresh(&self) -> bool {
        self.answer(Instant::now(), MAX_AGE).is_some()
    }

    pub fn is_of_use(&self) -> bool {
        self.is_fresh() || self.is_being_read()
    }

    fn is_being_read(&self) -> bool {
        let list = self.list.as_ref();
        list.is_some_and(|list| Arc::strong_count(&list.tree) > 1)
    }

    /// Drops the list, and returns whether that has freed memory. A list that someone is reading stays.
    pub fn evict(&mut self) -> bool {
        !self.is_being_read() && self.list.take().is_some()
    }

    /// Returns how new the list must be. Callers who miss the same new file at once all wait for the one refresh.
    pub fn note_miss(&mut self, asked: Instant) -> Instant {
        let is_recent = |time: &Instant| time.elapsed() < REFRESH_INTERVAL;
        if let Some(list) = &self.list
            && (list.asked >= asked || (list.tree.count() > LARGE_LIST && is_recent(&list.asked)))
        {
            return list.asked;
        }
        let since = self.last_miss.filter(is_recent).unwrap_or(asked);
        self.last_miss = Some(since);
        since
    }

    /// Adds files to the list. If there is no memory for that, the list is dropped.
    pub fn note_upload(&mut self, added: &[(String, File)]) {
        if let Some(uploaded) = &mut self.uploaded_meanwhile {
            uploaded.extend_from_slice(added);
        }
        self.list = self.list.take().and_then(|list| {
            let mut tree =
                Arc::try_unwrap(list.tree).map_or_else(|shared| shared.try_clone(), Some)?;
            tree.add(added)?;
            Some(DatedTree {
                tree: tree.into(),
                asked: list.asked,
            })
        });
    }

    pub fn begin_fetch(&mut self) {
        self.uploaded_meanwhile = Some(Vec::new());
    }

    /// Keeps the outcome of a fetch, which is a tree and the time at which it was asked for.
    pub fn end_fetch(
        &mut self,
        fetched: Result<(Tree, Instant), CallError>,
    ) -> Result<DatedTree, CallError> {
        let uploaded = self.uploaded_meanwhile.take().unwrap_or_default();
        let (mut tree, asked) = fetched.inspect_err(|error| self.keep_failure(error))?;
        tree.add(&uploaded)
            .ok_or_else(|| CallError::Refused(refusal(NoRoom::InTotal)))?;
        let tree = match self.list.take() {
            // Slow readers of an unchanged package then share one list.
            Some(old) if old.tree.has_same_items(&tree) => old.tree,
            _ => {
                // Only misses that find nothing new are held to the rate.
                self.last_miss = None;
                tree.into()
            }
        };
        self.failure = None;
        Ok(self.list.insert(DatedTree { tree, asked }).clone())
    }

    /// A failure that was costly also answers for later callers.
    fn keep_failure(&mut self, error: &CallError) {
        let lasts = match error {
            CallError::Refused(failure) if failure.reason == Reason::ListsBusy => REFRESH_INTERVAL,
            CallError::Refused(failure) => {
                self.list = None;
                if failure.reason == Reason::ListTooLarge {
                    MAX_AGE
                } else {
                    Duration::ZERO
                }
            }
            CallError::Unavailable(_) | CallError::Uncertain(_) => Duration::ZERO,
        };
        self.failure = Some(CachedFailure {
            error: error.clone(),
            until: Instant::now() + lasts,
        });
    }
}

pub fn refusal(no_room: NoRoom) -> Failure {
    match no_room {
        NoRoom::InOneList => Reason::ListTooLarge.because(
            "The package's file list takes over 28 MiB, which is about 200,000 files with paths of 50 bytes. Fetch it \
             with MASV's own Agent, or have it sent as several packages.",
        ),
        NoRoom::InTotal => Reason::ListsBusy
            .because("The file lists that are being read take all of their 64 MiB. Try again in a moment.")
            .retry_after(REFRESH_INTERVAL),
    }
}
