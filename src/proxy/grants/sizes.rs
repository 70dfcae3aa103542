//! The sizes of the files in the packages that each client has listed lately.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;
use smart_default::SmartDefault;
use tokio::time::Instant;
use xxhash_rust::xxh64::xxh64;

use crate::failure::{Failure, Reason};
use crate::masv::{ListReader, Listed};
use crate::proxy::Caller;
use crate::proxy::token_broker::Unconcealed;
use crate::single_flight::SingleFlight;

const CACHE_BYTES: u64 = 8 << 20;
const MAX_FILES: usize = 400_000;
/// A package that is still open may grow.
const RECENT: Duration = Duration::from_secs(30);

/// The client and the package.
type Key = (Arc<str>, Arc<str>);

#[derive(SmartDefault)]
pub struct FileSizes {
    #[default(Cache::with_weighter(CACHE_BYTES, ByMemory).into())]
    lists: Mutex<Cache<Key, Arc<List>, ByMemory>>,
    pub(super) fetches: SingleFlight<Key, Result<Fetched, Failure>>,
}

#[derive(Clone)]
pub(super) enum Fetched {
    List(Arc<List>),
    /// MASV's reply can be passed on only once. The callers who do not get it ask again.
    Refusal(Arc<Mutex<Option<Unconcealed>>>),
}

pub struct List {
    /// The hash of each file's id, and its size. Sorted.
    files: Vec<(u64, u64)>,
    /// Without MASV's own zips. `None` if the list passed by unread.
    total: Option<u64>,
    asked: Instant,
}

pub struct ListBuilder {
    reader: ListReader,
    list: List,
}

#[derive(Clone)]
struct ByMemory;

impl Weighter<Key, Arc<List>> for ByMemory {
    fn weight(&self, _: &Key, list: &Arc<List>) -> u64 {
        512 + size_of_val(&list.files[..]) as u64
    }
}

impl FileSizes {
    pub(super) fn get(&self, caller: &Caller, package: &Arc<str>) -> Option<Arc<List>> {
        self.lists
            .lock()
            .get(&(caller.client.name.clone(), package.clone()))
            .cloned()
    }

    pub(super) fn is_recent(&self, caller: &Caller, package: &Arc<str>) -> bool {
        self.get(caller, package)
            .is_some_and(|list| list.asked.elapsed() < RECENT)
    }

    pub(super) fn insert(&self, caller: &Caller, package: &Arc<str>, list: List) -> Arc<List> {
        let list = Arc::new(list);
        let key = (caller.client.name.clone(), package.clone());
        self.lists.lock().insert(key, list.clone());
        list
    }
}

impl List {
    pub fn unread() -> Self {
        Self {
            files: Vec::new(),
            total: None,
            asked: Instant::now(),
        }
    }

    /// Of one file, or of all. `None` if a list from after the time `since` might say more.
    pub fn size_of(&self, file: Option<&str>, since: Instant) -> Option<u64> {
        let found = file.and_then(|id| {
            self.files
                .binary_search_by_key(&hash(id), |(hash, _)| *hash)
                .ok()
        });
        match (found, self.total.filter(|_| self.asked >= since)) {
            (Some(index), _) => Some(self.files[index].1),
            // MASV may know the file by another spelling of its id, which must be no way round a quota.
            (None, Some(_)) if file.is_some() => {
                Some(self.files.iter().map(|(_, size)| *size).max().unwrap_or(0))
            }
            (None, total) => total,
        }
    }
}

impl ListBuilder {
    pub fn new() -> Self {
        Self {
            reader: ListReader::default(),
            list: List::unread(),
        }
    }

    pub fn push(&mut self, piece: &[u8]) -> Result<(), Failure> {
        self.reader.push(piece);
        while let Some(listed @ Listed { size, .. }) = self.reader.next_item()? {
            if self.list.files.len() == MAX_FILES {
                return Err(Reason::ListTooLarge.because(
                    "The package has too many files for a download_quota to be checked.",
                ));
            }
            self.list.files.push((hash(&listed.id), size.unwrap_or(0)));
            let own = size.filter(|_| !listed.is_zip()).unwrap_or(0);
            self.list.total = Some(self.list.total.unwrap_or(0).saturating_add(own));
        }
        Ok(())
    }

    pub fn finish(self) -> Result<List, Failure> {
        let List {
            mut files,
            total,
            asked,
        } = self.list;
        files.sort_unstable();
        files.shrink_to_fit();
        self.reader.finish().map(|()| List {
            files,
            total: total.or(Some(0)),
            asked,
        })
    }
}

fn hash(id: &str) -> u64 {
    xxh64(id.as_bytes(), 0)
}
