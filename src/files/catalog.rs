//! Packages' file lists, kept briefly so that a mirror of many files does not list once for each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

use super::api::{CallError, ClientApi};
use super::tree::{Listed, Tree};
use crate::failure::{Failure, Reason};
use crate::masv::Call;

pub const MAX_AGE: Duration = Duration::from_secs(30);
/// Files and folders, in all lists together.
const CAPACITY: u64 = 250_000;

/// The client's name and the package. Clients share no lists, since each may see different packages.
type Key = (String, String);

#[derive(Clone)]
struct Entry {
    tree: Arc<Tree>,
    fetched: Instant,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Entry> for BySize {
    fn weight(&self, _: &Key, entry: &Entry) -> u64 {
        // An entry costs something even when its package is empty.
        entry.tree.size() as u64 + 16
    }
}

pub struct Catalog(Cache<Key, Entry, BySize>);

impl Catalog {
    pub fn new() -> Self {
        // One shard, because no entry may be larger than a shard.
        let options =
            quick_cache::OptionsBuilder::new().shards(1).estimated_items_capacity(64).weight_capacity(CAPACITY).build();
        let options = options.expect("the options are complete");
        Self(Cache::with_options(options, BySize, Default::default(), DefaultLifecycle::default()))
    }

    /// Concurrent callers share one call to MASV.
    pub async fn tree(&self, api: &ClientApi, package: &str, max_age: Duration) -> Result<Arc<Tree>, Failure> {
        let key = (api.caller().client.name.to_string(), package.to_owned());
        self.0.remove_if(&key, |entry| entry.fetched.elapsed() >= max_age);
        let fetch = async {
            let tree = build(list(api, package).await?).await?;
            self.0.retain(|_, entry| entry.fetched.elapsed() < MAX_AGE);
            Ok(Entry { tree: Arc::new(tree), fetched: Instant::now() })
        };
        self.0.get_or_insert_async(&key, fetch).await.map(|entry| entry.tree)
    }

    pub fn forget(&self, package: &str) {
        self.0.retain(|(_, own), _| own != package);
    }
}

pub async fn list(api: &ClientApi, package: &str) -> Result<Vec<Listed>, CallError> {
    Ok(api.fetch::<Option<_>>(&Call::files(package)).await?.unwrap_or_default())
}

/// Sorting 100,000 files would hold up other requests.
pub async fn build(list: Vec<Listed>) -> Result<Tree, Failure> {
    let tree = tokio::task::spawn_blocking(|| Tree::new(list)).await;
    tree.map_err(|_| Reason::Internal.because("The package's file list could not be read. Report this."))
}
