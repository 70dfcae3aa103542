//! Caches the sizes of packages' files, separately for each client. The [`grants`](super) layer
//! needs the sizes in order to count downloads against a quota.
//!
//! A *grant* is a call that gives the client a download blueprint, or that transfers a package to
//! cloud storage.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;
use smart_default::SmartDefault;
use tokio::time::Instant;
use xxhash_rust::xxh64::xxh64;

use crate::failure::{Failure, Reason};
use crate::masv::{ListReader, ListedFile};
use crate::proxy::caller::Caller;
use crate::proxy::messages::Unconcealed;
use crate::single_flight::SingleFlight;

/// Limits the memory of all cached lists together.
const CACHE_BYTES: u64 = 8 << 20;
/// Estimates the memory that a cached list takes beside its files.
const ENTRY_OVERHEAD_BYTES: u64 = 512;
/// Limits the number of files in one list.
const MAX_FILES: usize = 400_000;
/// Limits how long a cached list counts as recent. An older list is replaced when the client lists
/// the package again, because an open package may have grown.
const RECENT_FOR: Duration = Duration::from_secs(30);

/// Holds a client's name and a package's id.
type ClientAndPackage = (Arc<str>, Arc<str>);

/// Caches one list of sizes for each client and package.
#[derive(SmartDefault)]
pub struct FileSizes {
    #[default(Cache::with_weighter(CACHE_BYTES, ByMemory).into())]
    lists: Mutex<Cache<ClientAndPackage, Arc<SizeList>, ByMemory>>,
    /// Lets concurrent grants share one fetch of a list.
    pub(super) fetches: SingleFlight<ClientAndPackage, Result<Fetched, Failure>>,
}

/// Holds the outcome of a shared fetch.
#[derive(Clone)]
pub(super) enum Fetched {
    List(Arc<SizeList>),
    /// Holds MASV's error reply. A reply cannot be cloned, so only one waiting grant takes it. The
    /// other grants fetch the list again.
    Refusal(Arc<Mutex<Option<Box<Unconcealed>>>>),
}

/// Holds the sizes of one package's files.
pub struct SizeList {
    /// Lists the files, sorted by the hash of their id for a binary search.
    files: Vec<FileSize>,
    /// Sums the sizes. MASV also lists zip files that it has made of the package, and the sum
    /// leaves those out. The total is `None` if the list could not be read.
    total: Option<u64>,
    /// Says when MASV was asked for the list. Files that were added later may be missing.
    requested_at: Instant,
}

/// Holds the size of one file. The derived order sorts by `id_hash` first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct FileSize {
    /// Stands for the file's id, which would take more memory.
    id_hash: u64,
    bytes: u64,
}

/// Reads a [`SizeList`] from MASV's file list, piece by piece.
pub struct SizeListBuilder {
    reader: ListReader,
    list: SizeList,
}

/// Weighs a cached list by the memory that it takes.
#[derive(Clone)]
struct ByMemory;

impl Weighter<ClientAndPackage, Arc<SizeList>> for ByMemory {
    fn weight(&self, _: &ClientAndPackage, list: &Arc<SizeList>) -> u64 {
        ENTRY_OVERHEAD_BYTES + size_of_val(&list.files[..]) as u64
    }
}

impl FileSizes {
    pub(super) fn get(&self, caller: &Caller, package: &Arc<str>) -> Option<Arc<SizeList>> {
        self.lists
            .lock()
            .get(&(caller.client.name.clone(), package.clone()))
            .cloned()
    }

    pub(super) fn has_recent_list(&self, caller: &Caller, package: &Arc<str>) -> bool {
        self.get(caller, package)
            .is_some_and(|list| list.requested_at.elapsed() < RECENT_FOR)
    }

    /// Caches `list` in place of any earlier list, and returns the cached list.
    pub(super) fn insert(
        &self,
        caller: &Caller,
        package: &Arc<str>,
        list: SizeList,
    ) -> Arc<SizeList> {
        let list = Arc::new(list);
        let key = (caller.client.name.clone(), package.clone());
        self.lists.lock().insert(key, list.clone());
        list
    }
}

impl SizeList {
    /// Returns a list with no sizes. In the cache, such a list stands for a reply that could not be
    /// read, and records only that the client has listed the package.
    pub fn without_sizes() -> Self {
        Self {
            files: Vec::new(),
            total: None,
            requested_at: Instant::now(),
        }
    }

    /// Returns the size of `file`, or of the whole package if `file` is `None`.
    ///
    /// A list of any age gives the size of a file that it contains. The total and the size of an
    /// unlisted file need a *fresh* list, which was requested at `fresh_since` or later. Returns
    /// `None` if a fresh list is needed, but this list is older or has no sizes.
    pub fn size_of(&self, file: Option<&str>, fresh_since: Instant) -> Option<u64> {
        if let Some(id) = file
            && let Ok(index) = self
                .files
                .binary_search_by_key(&hash(id), |file| file.id_hash)
        {
            return Some(self.files[index].bytes);
        }
        if self.requested_at < fresh_since {
            return None;
        }
        let total = self.total?;
        if file.is_none() {
            return Some(total);
        }
        // The file is not in the fresh list, but MASV may still accept the id as another spelling
        // of a listed id. The largest size is assumed, so that such a spelling cannot get around a
        // quota.
        let largest = self.files.iter().map(|file| file.bytes).max();
        Some(largest.unwrap_or(0))
    }
}

impl SizeListBuilder {
    /// Starts an empty list, and records the current time as the time of the request. Create the
    /// builder before the request is sent.
    pub fn new() -> Self {
        Self {
            reader: ListReader::default(),
            list: SizeList::without_sizes(),
        }
    }

    /// Reads the next piece of MASV's reply. Fails if the list is malformed or has too many files.
    pub fn push(&mut self, piece: &[u8]) -> Result<(), Failure> {
        self.reader.push(piece);
        while let Some(listed) = self.reader.next_item::<ListedFile>()? {
            if self.list.files.len() == MAX_FILES {
                return Err(Reason::ListTooLarge.because(
                    "The package has too many files for a download_quota to be checked.",
                ));
            }
            let bytes = listed.size.unwrap_or(0);
            self.list.files.push(FileSize {
                id_hash: hash(&listed.id),
                bytes,
            });
            if !listed.is_zip() {
                let total = self.list.total.unwrap_or(0);
                self.list.total = Some(total.saturating_add(bytes));
            }
        }
        Ok(())
    }

    /// Returns the list, or fails if MASV's reply was incomplete.
    pub fn finish(self) -> Result<SizeList, Failure> {
        let SizeList {
            mut files,
            total,
            requested_at,
        } = self.list;
        files.sort_unstable();
        files.shrink_to_fit();
        self.reader.finish()?;
        Ok(SizeList {
            files,
            // A complete list always has a total, even if the package has no files.
            total: Some(total.unwrap_or(0)),
            requested_at,
        })
    }
}

fn hash(id: &str) -> u64 {
    xxh64(id.as_bytes(), 0)
}
