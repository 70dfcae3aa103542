//! Caches one package's file list for one client, and the failure of the last fetch from MASV. The
//! *catalog* is the whole cache, which has a [`ListSlot`] for each package and client.
//!
//! A *miss* is a request for a path that the cached list lacks. The path may be new, so a miss can
//! cause a fetch even while the list is fresh.

use std::sync::Arc;
use std::time::Duration;

use smart_default::SmartDefault;
use tokio::time::Instant;

use crate::failure::{Failure, Reason};
use crate::files::api::CallError;
use crate::files::tree::{File, NoRoom, Tree};

/// Sets how long a cached list counts as fresh.
pub const MAX_AGE: Duration = Duration::from_secs(30);
/// Sets the shortest time between two fetches that misses cause.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
/// Sets the number of files above which MASV allows only one fetch of a list in each
/// [`REFRESH_INTERVAL`].
const LARGE_LIST: usize = 10_000;

/// Holds a file list together with its age.
#[derive(Clone)]
pub struct DatedTree {
    pub tree: Arc<Tree>,
    /// Holds the time at which MASV was asked for the list. The list's age counts from then.
    pub fetch_began: Instant,
}

impl DatedTree {
    /// Returns whether the list was at most `max_age` old at the time `needed_at`.
    pub fn is_new_enough(&self, needed_at: Instant, max_age: Duration) -> bool {
        self.fetch_began + max_age >= needed_at
    }
}

struct CachedFailure {
    error: CallError,
    /// A request that began before this time gets the error, and causes no new fetch.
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
    /// Holds the time of the last miss that was allowed to cause a fetch.
    last_miss: Option<Instant>,
    /// Gathers the files that are uploaded during a fetch, because the fetched list may lack them.
    /// The field is `None` between fetches.
    uploaded_meanwhile: Option<Vec<(String, File)>>,
}

impl ListSlot {
    /// Returns the cached list if it was at most `max_age` old at the time `needed_at`, or else a
    /// cached failure that still applied at that time. Returns `None` if the list has to be
    /// fetched.
    pub fn cached_result(
        &self,
        needed_at: Instant,
        max_age: Duration,
    ) -> Option<Result<Arc<Tree>, CallError>> {
        if let Some(list) = &self.list
            && list.is_new_enough(needed_at, max_age)
        {
            return Some(Ok(list.tree.clone()));
        }
        if let Some(failure) = &self.failure
            && failure.until > needed_at
        {
            return Some(Err(failure.error.clone()));
        }
        None
    }

    /// Returns whether a request that begins now would get a cached list or a cached failure.
    pub fn has_cached_result(&self) -> bool {
        self.cached_result(Instant::now(), MAX_AGE).is_some()
    }

    /// Returns whether the slot can still answer requests, or someone is still reading its list.
    pub fn is_worth_keeping(&self) -> bool {
        self.has_cached_result() || self.is_being_read()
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

    /// Records a miss, and returns a cutoff time. The request that missed may use any list whose
    /// fetch began at the cutoff or later.
    ///
    /// All misses within `REFRESH_INTERVAL` get the same cutoff, so that they share one fetch.
    pub fn note_miss(&mut self, request_began: Instant) -> Instant {
        let is_recent = |time: &Instant| time.elapsed() < REFRESH_INTERVAL;
        if let Some(list) = &self.list {
            let is_new_enough = list.fetch_began >= request_began;
            let is_rate_limited = list.tree.count() > LARGE_LIST && is_recent(&list.fetch_began);
            if is_new_enough || is_rate_limited {
                // With this cutoff, the caller accepts the cached list and makes no fetch.
                return list.fetch_began;
            }
        }
        let cutoff = match self.last_miss {
            Some(last_miss) if is_recent(&last_miss) => last_miss,
            _ => request_began,
        };
        self.last_miss = Some(cutoff);
        cutoff
    }

    /// Adds uploaded files to the list. If there is no memory for the files, the list is dropped.
    pub fn note_upload(&mut self, added: &[(String, File)]) {
        if let Some(uploaded) = &mut self.uploaded_meanwhile {
            uploaded.extend_from_slice(added);
        }
        let Some(list) = self.list.take() else {
            return;
        };
        // A tree that someone is reading cannot be changed, so it is copied. `try_clone` returns
        // `None` if there is no memory for the copy.
        let tree = match Arc::try_unwrap(list.tree) {
            Ok(tree) => Some(tree),
            Err(shared) => shared.try_clone(),
        };
        if let Some(mut tree) = tree
            && tree.add(added).is_ok()
        {
            self.list = Some(DatedTree {
                tree: tree.into(),
                fetch_began: list.fetch_began,
            });
        }
    }

    /// Starts to gather the files that are uploaded until the fetch ends.
    pub fn begin_fetch(&mut self) {
        self.uploaded_meanwhile = Some(Vec::new());
    }

    /// Caches and returns the outcome of a fetch. `fetched` holds the tree and the time at which
    /// the fetch began. The files that were uploaded during the fetch are added to the tree.
    pub fn end_fetch(
        &mut self,
        fetched: Result<(Tree, Instant), CallError>,
    ) -> Result<DatedTree, CallError> {
        let uploaded = self.uploaded_meanwhile.take().unwrap_or_default();
        let (mut tree, fetch_began) = match fetched {
            Ok(list) => list,
            Err(error) => {
                self.keep_failure(&error);
                return Err(error);
            }
        };
        if tree.add(&uploaded).is_err() {
            // There is no memory for the uploaded files.
            return Err(CallError::Refused(no_room_failure(NoRoom::InTotal)));
        }
        let tree = match self.list.take() {
            // An unchanged list keeps its old tree. Slow downloads may still hold that tree, and a
            // second copy would take as much memory again.
            Some(old) if old.tree.has_same_items(&tree) => old.tree,
            _ => {
                // The list has changed, so the next miss may fetch at once. Misses are held to
                // `REFRESH_INTERVAL` only while their fetches find nothing new.
                self.last_miss = None;
                tree.into()
            }
        };
        self.failure = None;
        Ok(self.list.insert(DatedTree { tree, fetch_began }).clone())
    }

    /// Caches the failure of a fetch.
    ///
    /// Most failures get a lifetime of zero, so they reach only the requests that began before the
    /// fetch failed. A fetch that runs out of memory is costly to repeat, so later requests get
    /// such a failure too for a while.
    fn keep_failure(&mut self, error: &CallError) {
        let lifetime = match error {
            // Other lists have taken the memory. The shortage is no reason to doubt this package's
            // old list, so the old list stays.
            CallError::Refused(failure) if failure.reason == Reason::ListsBusy => REFRESH_INTERVAL,
            CallError::Refused(failure) => {
                // The package may be gone or forbidden, so the old list must not be served either.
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
