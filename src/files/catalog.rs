//! Caches packages' file lists briefly, so that a tool that mirrors many files does not cause a
//! call to MASV for each file. A list is cached as a [`Tree`] of folders and files.
//!
//! Clients share no lists, because each client may see different packages. So the cache has a
//! [`ListSlot`] for each pair of a package and a client. A slot holds a list or a recent failure.
//!
//! The age of a list counts from the start of its fetch, because the list may lack any file that
//! was added after that moment.
//!
//! The download quota has a cache of its own for file sizes (`proxy/grants/sizes.rs`), because the
//! quota needs the sizes even if the client may not list the package.

mod details;
mod slot;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::api::{CallError, ClientApi};
use super::blocking::blocking;
use super::tree::{File, ListMemory, NoRoom, Tree, TreeItem};
use crate::failure::{Failure, Reason};
use crate::masv::{Call, ListReader, ListedFile};
use crate::single_flight::SingleFlight;
pub use details::Details;
use details::DetailsCache;
pub use slot::MAX_AGE;
use slot::{DatedTree, ListSlot, no_room_failure};

/// Holds the slots of one package, by the name of the client.
type PackageSlots = HashMap<Arc<str>, Arc<Mutex<ListSlot>>>;

/// Caches each package's file list, and its details such as its name and state.
#[derive(Default)]
pub struct Catalog {
    /// Holds the slots by package id. A fetch moves its package to the back, so pruning and
    /// evicting find the oldest lists at the front.
    packages: Mutex<LinkedHashMap<String, PackageSlots>>,
    /// Lets concurrent callers share one fetch. The key is the id of the slot.
    fetches: SingleFlight<u64, Result<DatedTree, CallError>>,
    pub details: DetailsCache,
}

impl Catalog {
    /// Returns the package's file list. A cached list is used if it is at most `max_age` old.
    pub async fn tree(
        self: &Arc<Self>,
        api: &ClientApi,
        package: &str,
        max_age: Duration,
    ) -> Result<Arc<Tree>, CallError> {
        self.tree_since(api, package, Instant::now(), max_age).await
    }

    /// Returns a file list that was at most `max_age` old at the time `needed_at`. With a `max_age`
    /// of zero, that is a list whose fetch began at `needed_at` or later.
    pub async fn tree_since(
        self: &Arc<Self>,
        api: &ClientApi,
        package: &str,
        needed_at: Instant,
        max_age: Duration,
    ) -> Result<Arc<Tree>, CallError> {
        // Concurrent callers share one fetch, which may have begun too early for this caller. The
        // loop then goes round again, and the next fetch is recent enough.
        loop {
            let slot = self.slot(api, package);
            if let Some(result) = slot.lock().cached_result(needed_at, max_age) {
                return result;
            }
            let slot_id = slot.lock().id;
            let fetch = self
                .clone()
                .refresh(api.clone(), package.to_owned(), slot.clone());
            let is_cached = || slot.lock().cached_result(needed_at, max_age).is_some();
            // A failed fetch is wrapped in `Ok`, so that `SingleFlight` passes the `CallError` on
            // and does not cache it. The slot caches failures by its own rules.
            let ignore_failures_before = None;
            let shared_fetch =
                self.fetches
                    .run_unless(is_cached, slot_id, ignore_failures_before, async {
                        Ok(fetch.await)
                    });
            let Some(shared_fetch) = shared_fetch else {
                // Another fetch has just ended, and the next round finds its result in the slot.
                continue;
            };
            // The outer error means that the task was aborted, and the inner that the fetch failed.
            let fetch_result = shared_fetch.await.map_err(CallError::Refused)?;
            let list = fetch_result?;
            if list.is_new_enough(needed_at, max_age) {
                return Ok(list.tree);
            }
        }
    }

    /// Returns a newer list after a *miss*, which means that a request did not find its path in the
    /// cached list. Misses cause only a limited rate of fetches, so the returned list may be the
    /// same list again.
    pub async fn tree_after_miss(
        self: &Arc<Self>,
        api: &ClientApi,
        package: &str,
        request_began: Instant,
    ) -> Result<Arc<Tree>, Failure> {
        // Misses in quick succession get the same `needed_at`, so that they share one fetch.
        let needed_at = self.slot(api, package).lock().note_miss(request_began);
        Ok(self
            .tree_since(api, package, needed_at, Duration::ZERO)
            .await?)
    }

    /// Returns the cached list if it is at most [`MAX_AGE`] old, and never calls MASV.
    pub fn cached(&self, api: &ClientApi, package: &str) -> Option<Arc<Tree>> {
        let packages = self.packages.lock();
        let slot = packages.get(package)?.get(&api.caller().client.name)?;
        slot.lock().cached_result(Instant::now(), MAX_AGE)?.ok()
    }

    /// Adds uploaded files, each with its path, to every client's list of the package. The next
    /// upload then need not fetch the list again.
    pub fn note_upload(&self, package: &str, added: &[(String, File)]) {
        let slots = self.packages.lock().get(package).cloned();
        for slot in slots.unwrap_or_default().values() {
            slot.lock().note_upload(added);
        }
    }

    /// Drops every client's cached list of the package.
    pub fn forget(&self, package: &str) {
        self.packages.lock().remove(package);
    }

    /// Returns the client's slot for the package, and creates the slot if it is missing.
    fn slot(&self, api: &ClientApi, package: &str) -> Arc<Mutex<ListSlot>> {
        let mut packages = self.packages.lock();
        if !packages.contains_key(package) {
            packages.insert(package.to_owned(), PackageSlots::default());
        }
        let client = api.caller().client.name.clone();
        packages[package].entry(client).or_default().clone()
    }

    /// Fetches the package's list, and stores the outcome in `slot`.
    async fn refresh(
        self: Arc<Self>,
        api: ClientApi,
        package: String,
        slot: Arc<Mutex<ListSlot>>,
    ) -> Result<DatedTree, CallError> {
        self.prune();
        slot.lock().begin_fetch();
        let fetched = self.fetch(&api, &package).await;
        // `packages` is ordered by the last fetch, so this package now comes last.
        self.packages.lock().to_back(&package);
        slot.lock().end_fetch(fetched)
    }

    /// Drops packages, oldest first, until it reaches a package that is needed. A package is needed
    /// if one of its slots is fresh, or is in use by a request.
    fn prune(&self) {
        let is_needed = |slot: &Arc<Mutex<ListSlot>>| {
            let is_in_use = Arc::strong_count(slot) > 1;
            is_in_use || slot.lock().is_worth_keeping()
        };
        let mut packages = self.packages.lock();
        while let Some((package, slots)) = packages.front() {
            if slots.values().any(is_needed) {
                // Pruning stops at this package. A long download can keep a stale package in use.
                // If this package is stale, it moves to the back, so that the next pruning gets
                // past it.
                let is_stale = slots.values().all(|slot| !slot.lock().has_cached_result());
                if is_stale {
                    let package = package.clone();
                    packages.to_back(&package);
                }
                return;
            }
            packages.pop_front();
        }
    }

    /// Fetches the package's list, and returns it as a tree with the time at which the fetch began.
    async fn fetch(&self, api: &ClientApi, package: &str) -> Result<(Tree, Instant), CallError> {
        let add = |list: &mut CollectedList<TreeItem>, listed| {
            // The tree has no item for the top folder, or for a zip that MASV itself has added.
            let Some(item) = TreeItem::of(listed) else {
                return Ok(());
            };
            self.make_room(&mut list.memory, item.memory_bytes())?;
            list.items.push(item);
            Ok(())
        };
        let list = read_list(api, package, add).await?;
        // `Tree::new` sorts the files, and sorting 100,000 files on an async thread would hold up
        // other requests.
        let tree = blocking(|| Ok(Tree::new(list.items, list.memory))).await;
        let Ok(tree) = tree else {
            let failure = Reason::Internal.because("The file list could not be read. Report this.");
            return Err(CallError::Refused(failure));
        };
        Ok((tree, list.fetch_began))
    }

    /// Reserves `bytes` more for the list that owns `memory`. Evicts other lists if the memory for
    /// all lists is used up.
    fn make_room(&self, memory: &mut ListMemory, bytes: usize) -> Result<(), Failure> {
        loop {
            match memory.grow(bytes) {
                Ok(()) => return Ok(()),
                Err(NoRoom::InTotal) => {
                    let has_freed_memory = self.evict_oldest();
                    if !has_freed_memory {
                        return Err(no_room_failure(NoRoom::InTotal));
                    }
                }
                // The list is too large by itself, so evicting other lists would not help.
                Err(NoRoom::InOneList) => return Err(no_room_failure(NoRoom::InOneList)),
            }
        }
    }

    /// Drops the oldest list that nobody is reading. Returns `false` if there is no such list.
    fn evict_oldest(&self) -> bool {
        let mut packages = self.packages.lock();
        for (package, slots) in packages.iter() {
            for slot in slots.values() {
                let is_evicted = slot.lock().evict();
                if is_evicted {
                    // The package moves to the back, so that the next eviction need not scan it.
                    let package = package.clone();
                    packages.to_back(&package);
                    return true;
                }
            }
        }
        false
    }
}

/// Fetches the package's list as MASV gives it, unfinished files included. The cache is neither
/// read nor filled.
pub async fn list(api: &ClientApi, package: &str) -> Result<Vec<ListedFile>, CallError> {
    let add = |list: &mut CollectedList<ListedFile>, listed: ListedFile| {
        let bytes = listed.id.len() + listed.raw_path().len();
        list.memory.grow(bytes).map_err(no_room_failure)?;
        list.items.push(listed);
        Ok(())
    };
    Ok(read_list(api, package, add).await?.items)
}

/// Holds the items that one attempt has read from a file list.
struct CollectedList<T> {
    items: Vec<T>,
    /// Counts the items against the limits on the memory for lists.
    memory: ListMemory,
    /// Holds the time at which the attempt began.
    fetch_began: Instant,
}

/// Fetches a file list, and hands each item to `add`. If an attempt is cut off, the retry starts
/// with an empty list.
async fn read_list<T>(
    api: &ClientApi,
    package: &str,
    add: impl Fn(&mut CollectedList<T>, ListedFile) -> Result<(), Failure>,
) -> Result<CollectedList<T>, CallError> {
    let call = Call::files(package);
    // A `Refused` error ends the retries. A list that was cut off is `Uncertain`, and is retried.
    let attempt = || async {
        let mut list = CollectedList {
            items: Vec::new(),
            memory: ListMemory::default(),
            fetch_began: Instant::now(),
        };
        let mut reader = ListReader::default();
        let mut pieces = api.stream_once(&call).await?.into_data_stream();
        // A read error only ends the loop. `finish` then reports that the list was cut off.
        while let Some(Ok(piece)) = pieces.next().await {
            reader.push(&piece);
            while let Some(listed) = reader.next_item().map_err(CallError::Refused)? {
                add(&mut list, listed).map_err(CallError::Refused)?;
            }
        }
        reader.finish().map_err(CallError::Uncertain)?;
        Ok(list)
    };
    api.with_retries(&call, attempt).await
}
