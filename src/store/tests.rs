//! Runs the same contract tests against every backend.
//!
//! Failures of the real backends are tested in `tests/e2e/failing_store.rs`.

mod cache;
mod strict;

use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use secrecy::SecretString;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::backend::{Backend, Change};
use super::envelope::Envelope;
use super::memory::Memory;
use super::redis::{Connection, Redis};
use super::sqlite::Sqlite;
use super::{Cell, Store, StoreCache, StoreError, Update};

const HOUR: Duration = Duration::from_secs(3600);
const KEY: &str = "the right key";

/// Simulates processes that share a store. Each call of the function makes a new connection to the
/// same data.
struct Processes<'a>(&'a dyn Fn() -> Box<dyn Backend>);

impl Processes<'_> {
    fn with_keys(&self, key: &str, previous: Option<&str>) -> Arc<Store> {
        let previous = previous.map(SecretString::from);
        Store::new(self.0(), Envelope::shared(&key.into(), previous.as_ref())).into()
    }

    fn store(&self) -> Arc<Store> {
        self.with_keys(KEY, None)
    }

    fn cache(&self) -> Arc<StoreCache> {
        StoreCache::new(self.store())
    }

    /// Returns a bare backend, which bypasses encryption and all checks.
    fn raw(&self) -> Box<dyn Backend> {
        self.0()
    }

    /// Returns the text that a new process would read under `key`.
    async fn stored(&self, key: &str) -> Option<String> {
        let text = self.store().get(key).await.unwrap();
        text.map(|text| text.to_string())
    }

    async fn delete_all_but(&self, kept: &[&str]) {
        let mut keys = self.store().keys("").await.unwrap();
        keys.retain(|key| !kept.contains(&key.as_str()));
        let delete = |key| Change {
            key,
            value: None,
            expires: SystemTime::now(),
        };
        let deletions = keys.into_iter().map(delete).collect();
        self.raw().write(deletions).await.unwrap();
    }
}

/// Appends one character to an entry, so that the entry's length counts the updates.
async fn append(store: &Arc<Store>, key: &str) -> Result<(), StoreError> {
    let add = |text: Option<String>| (Update::Set(text.unwrap_or_default() + "+"), ());
    Cell::new(store, key.into(), HOUR).update(add).await
}

/// Polls until the condition holds, and panics after a minute.
async fn until(mut has_happened: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !has_happened().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), poll)
        .await
        .unwrap();
}

/// Runs all tests, one after another, on the same data.
async fn contract(backend: impl Fn() -> Box<dyn Backend>) {
    let processes = Processes(&backend);
    strict::entries_are_encrypted_and_expire(&processes).await;
    strict::another_key_reads_and_changes_nothing(&processes).await;
    strict::many_entries_are_listed_read_and_deleted(&processes).await;
    strict::a_swap_needs_the_entry_unchanged(&processes).await;
    strict::no_update_of_a_cell_is_lost(&processes).await;
    strict::only_unchanged_entries_are_deleted(&processes).await;
    cache::a_change_is_shared_by_a_flush(&processes).await;
    cache::a_deletion_lasts(&processes).await;
    cache::a_lock_has_one_owner(&processes).await;
    cache::a_lock_whose_reply_was_lost_is_known(&processes).await;
    cache::the_most_recently_used_are_written_back(&processes).await;
    cache::pinned_entries_and_deletions_win_after_a_loss(&processes).await;
    cache::an_older_value_that_comes_back_is_replaced(&processes).await;
    cache::an_outage_is_bounded(&processes).await;
    strict::swaps_go_on_during_a_key_rotation(&processes).await;
}

#[tokio::test]
async fn memory_meets_the_contract() {
    let memory = Memory::default();
    contract(|| Box::new(memory.clone())).await;
}

#[tokio::test]
async fn sqlite_meets_the_contract() {
    let directory = TempDir::new().unwrap();
    contract(|| Box::new(Sqlite::new(directory.path().into()))).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_meets_the_contract() {
    redis_contract(&[]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_without_scripts_meets_the_contract() {
    redis_contract(&["--rename-command", "EVAL", ""]).await;
}

/// Starts a Redis server with the extra `args`, and runs the contract tests against it.
async fn redis_contract(args: &[&str]) {
    let directory = TempDir::new().unwrap();
    let port = free_port().to_string();
    let mut server = tokio::process::Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port, "--save", ""])
        .args(args)
        .current_dir(&directory)
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut log = BufReader::new(server.stdout.take().unwrap()).lines();
    loop {
        let line = log.next_line().await.unwrap().expect("redis-server ended");
        if line.contains("Ready to accept") {
            break;
        }
    }
    let url = SecretString::from(format!("redis://127.0.0.1:{port}"));
    let backend = || -> Box<dyn Backend> {
        Box::new(Redis::new(
            Connection::new(&url, &Default::default()).unwrap(),
        ))
    };
    contract(backend).await;
}

fn free_port() -> u16 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}
