//! What uploads keep in the store, and under which names. `docs/state.md` gives the format.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::unix_now;
use crate::store::{Cell, Store, StoreError};

pub const FORMAT: u32 = 1;
/// The sweep deletes a record long before this, unless no proxy runs.
const LIFE: Duration = Duration::from_secs(400 * 86_400);
/// A call that has not renewed its record for this long has died, even if the replicas' clocks differ somewhat.
const DEAD_AFTER: Duration = Duration::from_secs(15);

pub struct Records {
    pub store: Arc<Store>,
    upstream: String,
    /// For how long a record is kept after its last use.
    pub keep: Duration,
}

/// The state of one delivery. Its files and parts are in its journal.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Head {
    pub format: u32,
    pub account: String,
    /// Two accounts may go by one name. Their teams tell them apart.
    pub teams: Vec<String>,
    pub client: String,
    pub has_key: bool,
    pub fingerprint: String,
    /// Counts the calls that have worked on it. Only the latest may write.
    pub attempt: u64,
    pub is_running: bool,
    /// The random id of a call that is waiting to take over.
    pub successor: Option<u64>,
    /// In Unix seconds.
    pub used: f64,
    pub journal: u64,
    pub stage: Stage,
    pub package: Option<String>,
    pub is_own_package: bool,
    pub link: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    #[default]
    New,
    /// MASV was asked for a package at this Unix time.
    Creating(f64),
    Filling,
    Finalizing,
    /// The package is finalized, and this many recipients of a protected link have their mail. The next may have it.
    Mailing(usize),
    Delivered,
    /// It had no key and has failed. What it added is to be removed.
    Abandoned,
}

impl Records {
    pub fn new(store: Arc<Store>, upstream: String, keep: Duration) -> Arc<Self> {
        Arc::new(Self {
            store,
            upstream,
            keep,
        })
    }

    pub fn head_prefix(&self) -> String {
        format!("upload|{}|", self.upstream)
    }

    pub fn journal_name(&self, id: u64) -> String {
        format!("upload-journal|{id:016x}|")
    }

    pub fn claim_name(&self, package: &str, path_hash: &str) -> String {
        format!("upload-claim|{}|{path_hash}|{package}", self.upstream)
    }

    pub fn sweep_name(&self) -> String {
        format!("upload-sweep|{}", self.upstream)
    }

    pub fn cell(&self, name: &str) -> Cell<String> {
        Cell::new(&self.store, name.to_owned(), LIFE)
    }

    /// Counts the records that belong to each client of an account.
    pub async fn count_by_client(
        &self,
        account: &str,
    ) -> Result<BTreeMap<String, usize>, StoreError> {
        let prefix = format!("{}{account}|", self.head_prefix());
        self.store.count_by_field(&prefix).await
    }

    pub async fn read(&self, name: &str) -> Result<Option<Head>, StoreError> {
        Ok(self
            .store
            .get(name)
            .await?
            .and_then(|text| Head::parse(&text)))
    }
}

impl Head {
    pub fn parse(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    pub fn text(&self) -> String {
        serde_json::to_string(self).expect("the record is plain data")
    }

    /// Returns the record as the call that takes it over writes it.
    pub fn next_attempt(self) -> Self {
        Self {
            attempt: self.attempt + 1,
            is_running: true,
            successor: None,
            used: unix_now(),
            ..self
        }
    }

    pub fn unused_for(&self) -> Duration {
        Duration::try_from_secs_f64(unix_now() - self.used).unwrap_or_default()
    }

    pub fn is_alive(&self) -> bool {
        self.is_running && self.unused_for() < DEAD_AFTER
    }

    /// An upload with a key also holds them while it is interrupted.
    pub fn holds_its_paths(&self) -> bool {
        self.stage == Stage::Filling && (self.has_key || self.is_alive())
    }

    pub fn is_of(&self, teams: &[String]) -> bool {
        self.teams.is_empty() || self.teams.iter().any(|team| teams.contains(team))
    }
}
