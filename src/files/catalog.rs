//! Packages' file lists, kept briefly so that a mirror of many files does not list once for each.
//!
//! Clients share no lists, since each may see different packages. The quota's file sizes (`proxy/grants/sizes.rs`) are
//! kept apart from these, because they are read without regard to what the client may list.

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
use super::tree::{File, Item, ListMemory, NoRoom, Tree};
use crate::failure::{Failure, Reason};
use crate::masv::{Call, ListReader, Listed};
use crate::single_flight::SingleFlight;
pub use details::Details;
use details::DetailsCache;
pub use slot::MAX_AGE;
use slot::{DatedTree, Slot, refusal};

/// The lists of one package, by the name of the client.
type PackageSlots = HashMap<Arc<str>, Arc<Mutex<Slot>>>;

#[derive(Default)]
pub struct Catalog {
    /// The package that was fetched longest ago comes first, so pruning and evicting need no scan.
    packages: Mutex<LinkedHashMap<String, PackageSlots>>,
    /// The fetches under way, by the id of their slot.
    fetches: SingleFlight<u64, Result<DatedTree, CallError>>,
    pub details: DetailsCache,
}

impl Catalog {
    /// Returns a list that MASV was asked for at most `max_age` before this call.
    pub async fn tree(
        self: &Arc<Self>,
        api: &ClientApi,
        package: &str,
        max_age: Duration,
    ) -> Result<Arc<Tree>, CallError> {
        self.tree_since(api, package, Instant::now(), max_age).await
    }

    /// Returns a list that MASV was asked for at most `max_age` before `asked`.
    pub async fn tree_since(
        self: &Arc<Self>,
        api: &ClientApi,
        package: &str,
        asked: Instant,
        max_age: Duration,
    ) -> Result<Arc<Tree>, CallError> {
        // A fetch that is joined may have begun too early. The next one has not.
        loop {
            let slot = self.slot(api, package);
            if let Some(answer) = slot.lock().answer(asked, max_age) {
                return answer;
            }
            let id = slot.lock().id;
            let fetch = self
                .clone()
                .refresh(api.clone(), package.to_owned(), slot.clone());
            let is_done = || slot.lock().answer(asked, max_age).is_some();
            let Some(fetch) = self
                .fetches
                .run_unless(is_done, id, None, async { Ok(fetch.await) })
            else {
                continue;
            };
            let list = fetch.await.map_err(CallError::Refused)??;
            if list.asked + max_age >= asked {
                return Ok(list.tree);
            }
        }
    }

    /// Returns a newer list for a request from the time `asked` that misses something. Misses fetch at a bounded rate.
    pub async fn tree_after_miss(
        self: &Arc<Self>,
        api: &ClientApi,
        package: &str,
        asked: Instant,
    ) -> Result<Arc<Tree>, Failure> {
        let since = self.slot(api, package).lock().note_miss(asked);
        Ok(self.tree_since(api, package, since, Duration::ZERO).await?)
    }

    /// Returns the list that is in the cache, without a call to MASV.
    pub fn cached(&self, api: &ClientApi, package: &str) -> Option<Arc<Tree>> {
        let packages = self.packages.lock();
        let slot = packages.get(package)?.get(&api.caller().client.name)?;
        slot.lock().answer(Instant::now(), MAX_AGE)?.ok()
    }

    /// Adds finalized files to each client's list of the package, so that the next upload needs no new list.
    pub fn note_upload(&self, package: &str, added: &[(String, File)]) {
        let slots = self.packages.lock().get(package).cloned();
        for slot in slots.unwrap_or_default().values() {
            slot.lock().note_upload(added);
        }
    }

    pub fn forget(&self, package: &str) {
        self.packages.lock().remove(package);
    }

    fn slot(&self, api: &ClientApi, package: &str) -> Arc<Mutex<Slot>> {
        let mut packages = self.packages.lock();
        if !packages.contains_key(package) {
            packages.insert(package.to_owned(), PackageSlots::default());
        }
        let client = api.caller().client.name.clone();
        packages[package].entry(client).or_default().clone()
    }

    async fn refresh(
        self: Arc<Self>,
        api: ClientApi,
        package: String,
        slot: Arc<Mutex<Slot>>,
    ) -> Result<DatedTree, CallError> {
        self.prune();
        slot.lock().begin_fetch();
        let fetched = self.fetch(&api, &package).await;
        self.packages.lock().to_back(&package);
        slot.lock().end_fetch(fetched)
    }

    /// Drops the oldest packages until it meets one that is of use.
    fn prune(&self) {
        let is_of_use =
            |slot: &Arc<Mutex<Slot>>| Arc::strong_count(slot) > 1 || slot.lock().is_of_use();
        let mut packages = self.packages.lock();
        while let Some((package, slots)) = packages.front() {
            if slots.values().any(is_of_use) {
                // A long download keeps its list in use, and must not keep those behind it.
                if slots.values().all(|slot| !slot.lock().is_fresh()) {
                    let package = package.clone();
                    packages.to_back(&package);
                }
                return;
            }
            packages.pop_front();
        }
    }

    async fn fetch(&self, api: &ClientApi, package: &str) -> Result<(Tree, Instant), CallError> {
        let add = |list: &mut Collected<Item>, listed| {
            let Some(item) = Item::of(listed) else {
                return Ok(());
            };
            self.make_room(&mut list.memory, item.memory_bytes())?;
            list.items.push(item);
            Ok(())
        };
        let list = read(api, package, add).await?;
        // Sorting 100,000 files would hold up other requests.
        let tree = blocking(|| Ok(Tree::new(list.items, list.memory))).await;
        let broken = Reason::Internal.because("The file list could not be read. Report this.");
        Ok((tree.map_err(|_| CallError::Refused(broken))?, list.asked))
    }

    fn make_room(&self, memory: &mut ListMemory, bytes: usize) -> Result<(), Failure> {
        loop {
            match memory.grow(bytes) {
                Ok(()) => return Ok(()),
                Err(NoRoom::InTotal) if self.evict_oldest() => {}
                Err(no_room) => return Err(refusal(no_room)),
            }
        }
    }

    /// Drops the oldest list that nobody is reading, and returns whether there was one.
    fn evict_oldest(&self) -> bool {
        let mut packages = self.packages.lock();
        let evict = |slots: &PackageSlots| slots.values().any(|slot| slot.lock().evict());
        let Some((package, _)) = packages.iter().find(|(_, slots)| evict(slots)) else {
            return false;
        };
        // The next eviction then need not pass this package again.
        let package = package.clone();
        packages.to_back(&package);
        true
    }
}

/// Returns the list as MASV gives it, with unfinished files, and never from the cache.
pub async fn list(api: &ClientApi, package: &str) -> Result<Vec<Listed>, CallError> {
    let add = |list: &mut Collected<Listed>, listed: Listed| {
        let bytes = listed.id.len() + listed.raw_path().len();
        list.memory.grow(bytes).map_err(refusal)?;
        list.items.push(listed);
        Ok(())
    };
    Ok(read(api, package, add).await?.items)
}

/// What one attempt has read of a list.
struct Collected<T> {
    items: Vec<T>,
    memory: ListMemory,
    /// When the attempt began.
    asked: Instant,
}

/// Fetches a file list, and hands each item to `add`. An attempt that is cut off starts again with nothing.
async fn read<T>(
    api: &ClientApi,
    package: &str,
    add: impl Fn(&mut Collected<T>, Listed) -> Result<(), Failure>,
) -> Result<Collected<T>, CallError> {
    let call = Call::files(package);
    let attempt = || async {
        let mut list = Collected {
            items: Vec::new(),
            memory: ListMemory::default(),
            asked: Instant::now(),
        };
        let mut reader = ListReader::default();
        let mut pieces = api.open(&call).await?.into_data_stream();
        while let Some(Ok(piece)) = pieces.next().await {
            reader.push(&piece);
            while let Some(listed) = reader.next_item().map_err(CallError::Refused)? {
                add(&mut list, listed).map_err(CallError::Refused)?;
            }
        }
        reader.finish().map_err(CallError::Uncertain)?;
        Ok(list)
    };
    api.repeat(&call, attempt).await
}
