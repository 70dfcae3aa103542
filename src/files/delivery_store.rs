//! The names under which deliveries are kept in the store. `docs/state.md` gives their format.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::store::{Cell, Store, StoreError};

pub const JOURNAL_PREFIX: &str = "upload-journal|";
/// The sweep deletes a record long before this, unless no proxy runs.
const LIFE: Duration = Duration::from_secs(400 * 86_400);

pub struct DeliveryStore {
    pub store: Arc<Store>,
    upstream: String,
    /// For how long a record is kept after its last use.
    pub keep: Duration,
}

impl DeliveryStore {
    pub fn new(store: Arc<Store>, upstream: String, keep: Duration) -> Arc<Self> {
        Arc::new(Self {
            store,
            upstream,
            keep,
        })
    }

    pub fn record_prefix(&self) -> String {
        format!("upload|{}|", self.upstream)
    }

    pub fn segment_name(journal: u64, number: u64) -> String {
        format!("{JOURNAL_PREFIX}{journal:016x}|{number}")
    }

    /// Returns the id of the journal that a segment's name belongs to.
    pub fn journal_of(segment_name: &str) -> Option<u64> {
        let (id, _) = segment_name.strip_prefix(JOURNAL_PREFIX)?.split_once('|')?;
        u64::from_str_radix(id, 16).ok()
    }

    /// An empty `path_hash` names the claim on the whole package.
    pub fn claim_name(&self, package: &str, path_hash: &str) -> String {
        format!("upload-claim|{}|{path_hash}|{package}", self.upstream)
    }

    pub fn sweep_name(&self) -> String {
        format!("upload-sweep|{}", self.upstream)
    }

    /// Returns the cell of a record or of a journal's segment.
    pub fn cell(&self, name: &str) -> Cell<String> {
        Cell::new(&self.store, name.to_owned(), LIFE)
    }

    /// Counts the records that belong to each client of an account.
    pub async fn count_by_client(
        &self,
        account: &str,
    ) -> Result<BTreeMap<String, usize>, StoreError> {
        let prefix = format!("{}{account}|", self.record_prefix());
        self.store.count_by_field(&prefix).await
    }
}
