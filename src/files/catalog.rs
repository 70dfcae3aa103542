//! Packages' file lists, kept briefly so that a mirror of many files does not list once for each.

mod details;
mod reader;
mod share;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::api::{CallError, ClientApi};
use super::tree::{File, Item, Tree};
use crate::failure::{Failure, Reason};
use crate::masv::Listed;
pub use details::Details;
use details::DetailsCache;
use share::NoRoom;
pub use share::Share;

pub const MAX_AGE: Duration = Duration::from_secs(30);
/// MASV allows one call in this time for the list of a package with over `LARGE_LIST` files.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
const LARGE_LIST: usize = 10_000;

/// Keyed by the client's name and the package. Clients share no lists, since each may see different packages.
#[derive(Default)]
pub struct Catalog {
    slots: Mutex<HashMap<(String, String), Arc<Slot>>>,
    pub details: DetailsCache,
}

#[derive(Default)]
struct Slot {
    /// Held while the list is fetched, so that concurrent callers share one call to MASV.
    fetching: tokio::sync::Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With the time at which it was asked for.
    tree: Option<(Arc<Tree>, Instant)>,
    /// With the time up to which it answers for a caller.
    failure: Option<(CallError, Instant)>,
    last_miss: Option<Instant>,
    /// Files that the fetch under way may lack.
    uploaded: Vec<(String, File)>,
}

impl Catalog {
    /// A list that MASV was asked for at most `max_age` before this call.
    pub async fn tree(
        &self,
        api: &ClientApi,
        package: &str,
        max_age: Duration,
    ) -> Result<Arc<Tree>, CallError> {
        self.tree_since(api, package, Instant::now(), max_age).await
    }

    /// A list that MASV was asked for at most `max_age` before `asked`.
    pub async fn tree_since(
        &self,
        api: &ClientApi,
        package: &str,
        asked: Instant,
        max_age: Duration,
    ) -> Result<Arc<Tree>, CallError> {
        let slot = self.slot(api, package);
        if let Some(answer) = slot.state.lock().answer(asked, max_age) {
            return answer;
        }
        let _fetching = slot.fetching.lock().await;
        if let Some(answer) = slot.state.lock().answer(asked, max_age) {
            return answer;
        }
        self.slots
            .lock()
            .retain(|_, slot| Arc::strong_count(slot) > 1 || slot.state.lock().is_of_use());
        slot.state.lock().uploaded.clear();
        let fetched = self.fetch(api, package).await;
        slot.state.lock().keep(fetched)
    }

    /// For a request from the time `asked` that misses something in its list. Misses fetch it at a bounded rate.
    pub async fn tree_after_miss(
        &self,
        api: &ClientApi,
        package: &str,
        asked: Instant,
    ) -> Result<Arc<Tree>, Failure> {
        let since = self.slot(api, package).state.lock().note_miss(asked);
        Ok(self.tree_since(api, package, since, Duration::ZERO).await?)
    }

    /// The list that is in the cache, without a call to MASV.
    pub fn cached(&self, api: &ClientApi, package: &str) -> Option<Arc<Tree>> {
        let slot = self.slots.lock().get(&key(api, package))?.clone();
        slot.state.lock().answer(Instant::now(), MAX_AGE)?.ok()
    }

    /// Adds finalized files to each client's list of the package, so that the next upload needs no new list.
    pub fn note_upload(&self, package: &str, added: Vec<(String, File)>) {
        let slots: Vec<_> = self
            .slots
            .lock()
            .iter()
            .filter(|((_, own), _)| own == package)
            .map(|(_, slot)| slot.clone())
            .collect();
        for slot in slots {
            let mut state = slot.state.lock();
            if slot.fetching.try_lock().is_err() {
                state.uploaded.extend_from_slice(&added);
            }
            state.tree = state.tree.take().and_then(|(tree, asked)| {
                let mut tree =
                    Arc::try_unwrap(tree).map_or_else(|shared| shared.try_clone(), Some)?;
                tree.add(&added).map(|()| (Arc::new(tree), asked))
            });
        }
    }

    pub fn forget(&self, package: &str) {
        self.slots.lock().retain(|(_, own), _| own != package);
    }

    fn slot(&self, api: &ClientApi, package: &str) -> Arc<Slot> {
        self.slots
            .lock()
            .entry(key(api, package))
            .or_default()
            .clone()
    }

    async fn fetch(&self, api: &ClientApi, package: &str) -> Result<(Tree, Instant), CallError> {
        let add = |(items, share): &mut (Vec<Item>, Share), listed| {
            let Some(item) = Item::of(listed) else {
                return Ok(());
            };
            self.make_room(share, item.memory_bytes())?;
            items.push(item);
            Ok(())
        };
        let ((items, share), asked) = reader::read(api, package, add).await?;
        // Sorting 100,000 files would hold up other requests.
        let tree = tokio::task::spawn_blocking(|| Tree::new(items, share)).await;
        let broken = |_| {
            CallError::Refused(
                Reason::Internal.because("The file list could not be read. Report this."),
            )
        };
        Ok((tree.map_err(broken)?, asked))
    }

    fn make_room(&self, share: &mut Share, bytes: usize) -> Result<(), Failure> {
        loop {
            match share.grow(bytes) {
                Ok(()) => return Ok(()),
                Err(NoRoom::InTotal) if self.evict_oldest() => {}
                Err(no_room) => return Err(refusal(no_room)),
            }
        }
    }

    /// Evicting a list that someone is reading would free nothing.
    fn evict_oldest(&self) -> bool {
        let unread_since = |slot: &Arc<Slot>| {
            slot.state
                .lock()
                .tree
                .as_ref()
                .filter(|(tree, _)| Arc::strong_count(tree) == 1)
                .map(|(_, asked)| *asked)
        };
        let slots = self.slots.lock();
        let oldest = slots
            .values()
            .filter_map(|slot| Some((unread_since(slot)?, slot)))
            .min_by_key(|(asked, _)| *asked);
        oldest
            .map(|(_, slot)| slot.state.lock().tree = None)
            .is_some()
    }
}

impl State {
    fn answer(&self, asked: Instant, max_age: Duration) -> Option<Result<Arc<Tree>, CallError>> {
        let tree = self
            .tree
            .as_ref()
            .filter(|(_, own)| *own + max_age >= asked)
            .map(|(tree, _)| Ok(tree.clone()));
        tree.or_else(|| {
            self.failure
                .as_ref()
                .filter(|(_, until)| *until > asked)
                .map(|(error, _)| Err(error.clone()))
        })
    }

    fn is_of_use(&self) -> bool {
        self.answer(Instant::now(), MAX_AGE).is_some()
            || self
                .tree
                .as_ref()
                .is_some_and(|(tree, _)| Arc::strong_count(tree) > 1)
    }

    /// Returns how new the list must be. Callers who miss the same new file at once all wait for the one refresh.
    fn note_miss(&mut self, asked: Instant) -> Instant {
        let is_recent = |time: &Instant| time.elapsed() < REFRESH_INTERVAL;
        match &self.tree {
            Some((tree, fetched))
                if *fetched >= asked || (tree.count() > LARGE_LIST && is_recent(fetched)) =>
            {
                *fetched
            }
            _ => *self
                .last_miss
                .insert(self.last_miss.filter(is_recent).unwrap_or(asked)),
        }
    }

    fn keep(
        &mut self,
        fetched: Result<(Tree, Instant), CallError>,
    ) -> Result<Arc<Tree>, CallError> {
        let uploaded = std::mem::take(&mut self.uploaded);
        let (mut tree, asked) = fetched.inspect_err(|error| self.keep_failure(error))?;
        tree.add(&uploaded)
            .ok_or_else(|| CallError::Refused(refusal(NoRoom::InTotal)))?;
        // Slow readers of an unchanged package then share one list.
        let same = self
            .tree
            .take()
            .map(|(old, _)| old)
            .filter(|old| old.has_same_items(&tree));
        // Only misses that find nothing new are held to the rate.
        (self.failure, self.last_miss) = (None, self.last_miss.filter(|_| same.is_some()));
        Ok(self
            .tree
            .insert((same.unwrap_or_else(|| Arc::new(tree)), asked))
            .0
            .clone())
    }

    /// A failure answers for those who waited for it. One that was costly also answers for later callers.
    fn keep_failure(&mut self, error: &CallError) {
        let lasts = match error {
            CallError::Refused(failure) if failure.reason == Reason::ListsBusy => REFRESH_INTERVAL,
            CallError::Refused(failure) => {
                self.tree = None;
                if failure.reason == Reason::ListTooLarge {
                    MAX_AGE
                } else {
                    Duration::ZERO
                }
            }
            CallError::Unavailable(_) | CallError::Uncertain(_) => Duration::ZERO,
        };
        self.failure = Some((error.clone(), Instant::now() + lasts));
    }
}

fn key(api: &ClientApi, package: &str) -> (String, String) {
    (api.caller().client.name.to_string(), package.to_owned())
}

fn refusal(no_room: NoRoom) -> Failure {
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

/// The list as MASV gives it, with unfinished files, and never from the cache.
pub async fn list(api: &ClientApi, package: &str) -> Result<Vec<Listed>, CallError> {
    let add = |(list, share): &mut (Vec<Listed>, Share), listed: Listed| {
        share
            .grow(listed.id.len() + listed.raw_path().len())
            .map_err(refusal)?;
        list.push(listed);
        Ok(())
    };
    Ok(reader::read(api, package, add).await?.0.0)
}
