//! Names the entries under which deliveries are kept in the store.
//!
//! A delivery is one upload into a package. Its *record* says how far the delivery has come, and
//! its *journal* lists the parts that storage has, in numbered segments. A *claim* reserves a
//! package, or a path in it, for one delivery. `docs/state.md` gives the formats.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::store::{Cell, Store, StoreError, hash};

pub const JOURNAL_PREFIX: &str = "upload-journal|";
/// Sets when the store itself expires an entry. The sweep deletes a record long before that, unless
/// no proxy runs.
const ENTRY_LIFETIME: Duration = Duration::from_secs(400 * 86_400);

/// Gives access to the stored deliveries for one MASV origin.
pub struct DeliveryStore {
    pub store: Arc<Store>,
    upstream: String,
    /// Sets how long a record is kept after its last use.
    pub retention: Duration,
}

impl DeliveryStore {
    pub fn new(store: Arc<Store>, upstream: String, keep: Duration) -> Arc<Self> {
        Arc::new(Self {
            store,
            upstream,
            retention: keep,
        })
    }

    /// Returns the text that the name of every record starts with.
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

    /// Returns the name of the claim on a whole package.
    pub fn package_claim_name(&self, package: &str) -> String {
        format!("upload-claim|{}||{package}", self.upstream)
    }

    /// Returns the name of the claim on one path in a package.
    pub fn path_claim_name(&self, package: &str, path: &str) -> String {
        let path_hash = hash(path.as_bytes());
        format!("upload-claim|{}|{path_hash}|{package}", self.upstream)
    }

    /// Returns the name of the entry through which replicas coordinate the sweep.
    pub fn sweep_name(&self) -> String {
        format!("upload-sweep|{}", self.upstream)
    }

    /// Returns the cell of a record or of a journal's segment.
    pub fn cell(&self, name: &str) -> Cell<String> {
        Cell::new(&self.store, name.to_owned(), ENTRY_LIFETIME)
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
