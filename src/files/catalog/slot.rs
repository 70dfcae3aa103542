//! Holds what the catalog keeps of one package for one client: the last file list, and the failure
//! of the last fetch.

use std::sync::Arc;
use std::time::Duration;

use smart_default::SmartDefault;
use tokio::time::Instant;

use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::tree::{File, NoRoom, Tree};

/// Sets how long a cached list counts as fresh.
pub const MAX_AGE: Duration = Duration::from_secs(30);
/// Sets the shortest time between two fetches that misses cause. For a package with over
/// `LARGE_LIST` files, MASV allows only one call for the list in this time.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
const LARGE_LIST: usize = 10_000;

/// Holds a file list together with its age.
#[derive(Clone)]
pub struct DatedTree {
    pub tree: Arc<Tree>,
    /// Holds the time at which MASV was asked for the list.
    pub asked: Instant,
}

struct CachedFailure {
    error: CallError,
    /// A caller whose request began before this time gets the error, and makes no call.
    until: Instant,
}

/// Caches one client's list of one package.
#[derive(SmartDefault)]
pub struct ListSlot {
    /// Identifies the slot in the catalog's table of fetches under way.
    #[default(rand::random())]
    pub id: u64,
    list: Option<DatedTree>,
    failure: Option<CachedFailure>,
    /// Holds the time of the last miss that was allowed to cause a fetch. A miss is a request for a
    /// path that the cached list lacks.
    last_miss: Option<Instant>,
    /// Gathers the files that are uploaded during a fetch, because the fetched list may lack them.
    /// The field is `None` between fetches.
    uploaded_meanwhile: Option<Vec<(String, File)>>,
}

impl ListSlot {
    /// Returns the cached list or failure for a request that began at `asked`. Returns `None` if
    /// the caller has to fetch the list.
    pub fn cached_result(
        &self,
        asked: Instant,
        max_age: Duration,
    ) -> Option<Result<Arc<Tree>, CallError>> {
        if let Some(list) = &self.list
            && list.asked + max_age >= asked
        {
            return Some(Ok(list.tree.clone()));
        }
        if let Some(failure) = &self.failure
            && failure.until > asked
        {
            return Some(Err(failure.error.clone()));
        }
        None
    }

    /// Returns whether a request that begins now would be answered from the cache.
    pub fn is_fresh(&self) -> bool {
        self.cached_result(Instant::now(), MAX_AGE).is_some()
    }

    pub fn is_worth_keeping(&self) -> bool {
        self.is_fresh() || self.is_being_read()
    }

    fn is_being_read(&self) -> bool {
        let list = self.list.as_ref();
        list.is_some_and(|list| Arc::strong_count(&list.tree) > 1)
    }

    /// Drops the list unless someone is reading it. Returns whether a list was dropped.
    pub fn evict(&mut self) -> bool {
        if self.is_being_read() {
            return false;
        }
        self.list.take().is_some()
    }

    /// Records that a request which began at `asked` did not find its path. Returns the earliest
    /// time from which a list is new enough for that request.
    ///
    /// Misses within `REFRESH_INTERVAL` get the same time, so that they share one fetch.
    pub fn note_miss(&mut self, asked: Instant) -> Instant {
        let is_recent = |time: &Instant| time.elapsed() < REFRESH_INTERVAL;
        if let Some(list) = &self.list {
            let is_new_enough = list.asked >= asked;
            let is_rate_limited = list.tree.count() > LARGE_LIST && is_recent(&list.asked);
            if is_new_enough || is_rate_limited {
                return list.asked;
            }
        }
        let since = self.last_miss.filter(is_recent).unwrap_or(asked);
        self.last_miss = Some(since);
        since
    }

    /// Adds uploaded files to the list. If there is no memory for the files, the list is dropped.
    pub fn note_upload(&mut self, added: &[(String, File)]) {
        if let Some(uploaded) = &mut self.uploaded_meanwhile {
            uploaded.extend_from_slice(added);
        }
        let Some(list) = self.list.take() else {
            return;
        };
        // A tree that someone is reading cannot be changed, so it is copied.
        let tree = match Arc::try_unwrap(list.tree) {
            Ok(tree) => Some(tree),
            Err(shared) => shared.try_clone(),
        };
        if let Some(mut tree) = tree
            && tree.add(added).is_ok()
        {
            self.list = Some(DatedTree {
                tree: tree.into(),
                asked: list.asked,
            });
        }
    }

    /// Starts to gather the files that are uploaded until the fetch ends.
    pub fn begin_fetch(&mut self) {
        self.uploaded_meanwhile = Some(Vec::new());
    }

    /// Caches and returns the outcome of a fetch. `fetched` holds the tree and the time at which
    /// MASV was asked for it.
    pub fn end_fetch(
        &mut self,
        fetched: Result<(Tree, Instant), CallError>,
    ) -> Result<DatedTree, CallError> {
        let uploaded = self.uploaded_meanwhile.take().unwrap_or_default();
        let (mut tree, asked) = match fetched {
            Ok(list) => list,
            Err(error) => {
                self.keep_failure(&error);
                return Err(error);
            }
        };
        if tree.add(&uploaded).is_err() {
            return Err(CallError::Refused(no_room_failure(NoRoom::InTotal)));
        }
        let tree = match self.list.take() {
            // An unchanged tree is reused, so that slow readers of a package share one copy.
            Some(old) if old.tree.has_same_items(&tree) => old.tree,
            _ => {
                // The list has changed, so the next miss may fetch at once. The rate limit is only
                // for misses that find nothing new.
                self.last_miss = None;
                tree.into()
            }
        };
        self.failure = None;
        Ok(self.list.insert(DatedTree { tree, asked }).clone())
    }

    /// Caches the failure of a fetch for the callers that were already waiting. A failure for lack
    /// of memory is costly to repeat, so later callers get it too for a while.
    fn keep_failure(&mut self, error: &CallError) {
        let lifetime = match error {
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
            until: Instant::now() + lifetime,
        });
    }
}

/// Returns the failure that a client gets when a file list does not fit into memory.
pub fn no_room_failure(no_room: NoRoom) -> Failure {
    match no_room {
        NoRoom::InOneList => Reason::ListTooLarge.because(
            "The package's file list takes over 28 MiB, which is about 200,000 files with paths of \
             50 bytes. Fetch it with MASV's own Agent, or have it sent as several packages.",
        ),
        NoRoom::InTotal => Reason::ListsBusy
            .because(
                "The file lists that are being read take all of their 64 MiB. Try again in a \
                 moment.",
            )
            .retry_after(REFRESH_INTERVAL),
    }
}
