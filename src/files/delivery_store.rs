//! Names the entries under which deliveries are kept in the store.
//!
//! A *delivery* gets one set of files to its recipients. Its *record* says how far the delivery has
//! come. Its *journal* lists the files and parts that have arrived, and is stored in numbered
//! pieces called *segments*. A *claim* keeps other deliveries away from a package, or from a path
//! in a package. `docs/state.md` gives the formats.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::store::{Cell, Store, StoreError, hash};

/// Starts the name of every segment of every journal.
pub const JOURNAL_PREFIX: &str = "upload-journal|";
/// Sets how long the store keeps an entry that nobody deletes. The proxy's sweep of old deliveries
/// normally deletes a record much sooner, so this limit matters only if no proxy runs.
const ENTRY_LIFETIME: Duration = Duration::from_secs(400 * 86_400);

/// Gives access to the stored deliveries for one MASV origin.
pub struct DeliveryStore {
    pub store: Arc<Store>,
    /// Holds MASV's origin. The names of records and claims contain the origin, so that proxies for
    /// different origins can share one store.
    upstream: String,
    /// Sets how long the sweep leaves a record alone after its last use.
    pub retention: Duration,
}

impl DeliveryStore {
    pub fn new(store: Arc<Store>, upstream: String, retention: Duration) -> Arc<Self> {
        Arc::new(Self {
            store,
            upstream,
            retention,
        })
    }

    /// Returns the text that the name of every record starts with.
    pub fn record_prefix(&self) -> String {
        format!("upload|{}|", self.upstream)
    }

    /// Returns the name under which one segment of a journal is stored.
    pub fn segment_name(journal_id: u64, segment_number: u64) -> String {
        format!("{JOURNAL_PREFIX}{journal_id:016x}|{segment_number}")
    }

    /// Returns the id of the journal that a segment belongs to, or `None` if the text is not the
    /// name of a segment.
    pub fn journal_of(segment_name: &str) -> Option<u64> {
        let (id, _) = segment_name.strip_prefix(JOURNAL_PREFIX)?.split_once('|')?;
        u64::from_str_radix(id, 16).ok()
    }

    /// Returns the name of the claim on a whole package. The name has the same form as that of a
    /// claim on a path, with the path's hash left empty.
    pub fn package_claim_name(&self, package: &str) -> String {
        format!("upload-claim|{}||{package}", self.upstream)
    }

    /// Returns the name of the claim on one path in a package.
    pub fn path_claim_name(&self, package: &str, path: &str) -> String {
        let path_hash = hash(path.as_bytes());
        format!("upload-claim|{}|{path_hash}|{package}", self.upstream)
    }

    /// Returns the name of the entry that a replica sets before it sweeps, so that the other
    /// replicas skip that sweep.
    pub fn sweep_name(&self) -> String {
        format!("upload-sweep|{}", self.upstream)
    }

    /// Returns a [`Cell`] through which the record or the segment called `name` is read and
    /// written.
    pub fn cell(&self, name: &str) -> Cell<String> {
        Cell::new(&self.store, name.to_owned(), ENTRY_LIFETIME)
    }

    /// Counts the records that belong to each client of an account.
    pub async fn count_by_client(
        &self,
        account: &str,
    ) -> Result<BTreeMap<String, usize>, StoreError> {
        // The store counts by the field that follows the prefix. In a record's name, that field is
        // the client.
        let prefix = format!("{}{account}|", self.record_prefix());
        self.store.count_by_field(&prefix).await
    }
}
