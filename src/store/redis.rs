//! Implements the backend in Redis or Valkey, which replicas share. The server removes expired
//! entries itself.

mod connection;
mod failure;
mod password;

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use redis::{InfoDict, Pipeline};

use super::backend::{Backend, Change, FOREVER, KeyPage, Risk, StoredBytes};
use super::data_loss::Loss;
use super::error::{ErrorKind, StoreError};
pub(super) use connection::Connection;
use failure::RedisFailure;

/// Starts every key, to keep the proxy's entries apart from other data on the server.
const PREFIX: &str = "masv-proxy:";
/// Limits one operation of the store, which takes one or two round trips.
const OPERATION_TIMEOUT: Duration = Duration::from_secs(2);
/// Tells Redis roughly how many keys to examine for one page of a listing.
const KEYS_PER_PAGE: usize = 1000;
/// Changes an entry only if it holds the value `ARGV[1]`. `ARGV[2]` is the new value, and `ARGV[3]`
/// is its lifetime in milliseconds. Without those two arguments, the script deletes the entry. The
/// script returns 1 if it has made the change, and 0 otherwise.
const COMPARE_AND_SWAP: &str = "
    if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
    if ARGV[2] then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) else redis.call('DEL', KEYS[1]) end
    return 1";
/// `PTTL` returns this value for an entry that never expires.
const NO_EXPIRY: i64 = -1;

pub(super) struct Redis {
    connection: Connection,
}

fn prefixed(key: &str) -> String {
    format!("{PREFIX}{key}")
}

/// Returns the milliseconds left until `time`. The result is at least 1, because Redis refuses a
/// lifetime of 0.
///
/// An expiry is sent to Redis as a duration, so that the server's clock does not matter.
fn milliseconds_until(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::now())
        .unwrap_or_default()
        .as_millis()
        .max(1) as u64
}

/// Appends the command that applies `change` to a pipeline.
fn add_change<'a>(commands: &'a mut Pipeline, change: &Change) -> &'a mut Pipeline {
    let key = prefixed(&change.key);
    match &change.value {
        Some(value) => commands
            .cmd("SET")
            .arg(key)
            .arg(value)
            .arg("PX")
            .arg(milliseconds_until(change.expires)),
        None => commands.del(key),
    }
}

/// Combines the replies to `GET` and `PTTL` for one key. Returns `None` if the entry is absent.
fn stored_entry(value: Option<Vec<u8>>, milliseconds_left: i64) -> Option<StoredBytes> {
    let life = if milliseconds_left == NO_EXPIRY {
        FOREVER
    } else {
        // `PTTL` gives -2 for an absent entry. That number fails to convert, so the result is
        // `None`, even if `GET` found the entry just before it expired.
        Duration::from_millis(milliseconds_left.try_into().ok()?)
    };
    Some(StoredBytes {
        value: value?,
        expires: SystemTime::now() + life,
    })
}

/// Returns the pattern for `SCAN` that matches every key which starts with `prefix`.
fn scan_pattern(prefix: &str) -> String {
    let mut pattern = String::new();
    for character in prefixed(prefix).chars() {
        // Escape the characters that have a special meaning in a pattern.
        if r"\*?[]".contains(character) {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern.push('*');
    pattern
}

impl Redis {
    pub fn new(connection: Connection) -> Self {
        Self { connection }
    }

    /// Compares and swaps with a Lua script, and returns whether the entry was changed.
    async fn replace_with_script(
        &self,
        expected: &[u8],
        change: &Change,
    ) -> Result<bool, RedisFailure> {
        let key_count = 1;
        let mut script = redis::pipe();
        script
            .cmd("EVAL")
            .arg(COMPARE_AND_SWAP)
            .arg(key_count)
            .arg(prefixed(&change.key))
            .arg(expected);
        if let Some(value) = &change.value {
            script.arg(value).arg(milliseconds_until(change.expires));
        }
        let (has_swapped,) = self.connection.run(&script).await?;
        Ok(has_swapped)
    }

    /// Compares and swaps with `WATCH` and `MULTI`, and returns whether the entry was changed.
    ///
    /// `WATCH` applies to a whole connection, so the transaction uses a separate connection.
    async fn replace_in_transaction(
        &self,
        expected: &[u8],
        change: &Change,
    ) -> Result<bool, RedisFailure> {
        let mut connection = self.connection.connect_separately().await?;
        let key = prefixed(&change.key);
        // The change is sent in a second round trip, after `MULTI` has succeeded. Redis goes on
        // with a pipeline after a refused command. In a single pipeline, a refused `MULTI` would
        // therefore let the change run unconditionally.
        let mut begin = redis::pipe();
        begin.cmd("WATCH").arg(&key).ignore();
        begin.get(&key);
        begin.cmd("MULTI").ignore();
        let (found,): (Option<Vec<u8>>,) = begin.query_async(&mut connection).await?;

        // If the entry holds another value, the transaction is ended without any change.
        let is_expected = found.as_deref() == Some(expected);
        let mut commit = redis::pipe();
        if is_expected {
            add_change(&mut commit, change).ignore();
        }
        commit.cmd("EXEC");
        let (replies,): (Option<Vec<redis::Value>>,) = commit.query_async(&mut connection).await?;
        // `EXEC` answers nil if another client has changed the watched key.
        Ok(is_expected && replies.is_some())
    }

    /// Returns whether Redis runs in cluster mode, or `None` if it does not say. This method uses
    /// `HELLO`, which no ACL can forbid.
    async fn is_cluster(&self) -> Option<bool> {
        let (hello,): (HashMap<String, redis::Value>,) =
            self.connection.run(redis::pipe().cmd("HELLO")).await.ok()?;
        let mode: String = redis::from_redis_value_ref(hello.get("mode")?).ok()?;
        Some(mode == "cluster")
    }

    /// Returns the eviction policy, or `None` if Redis never evicts entries or does not say. This
    /// method uses `INFO`, because managed servers forbid `CONFIG`.
    async fn eviction_policy(&self) -> Option<String> {
        let mut info = redis::pipe();
        info.cmd("INFO").arg("memory");
        let (memory,): (InfoDict,) = self.connection.run(&info).await.ok()?;
        let limit: u64 = memory.get("maxmemory")?;
        let policy: String = memory.get("maxmemory_policy")?;
        // A `maxmemory` of 0 means no limit.
        let may_evict = limit > 0 && policy != "noeviction";
        may_evict.then_some(policy)
    }
}

#[async_trait]
impl Backend for Redis {
    fn describe(&self) -> String {
        self.connection.describe()
    }

    fn is_server(&self) -> bool {
        true
    }

    fn operation_timeout(&self) -> Duration {
        OPERATION_TIMEOUT
    }

    /// Connects if necessary. `last_error` is `None` for the first operation.
    ///
    /// After an error, the connection is replaced only if a new connection could help. A wrong
    /// password is one such error, because a new connection reads the password again.
    async fn open(&self, last_error: Option<ErrorKind>) -> Result<(), StoreError> {
        match last_error {
            Some(ErrorKind::Unreachable | ErrorKind::Timeout | ErrorKind::WrongPassword) => {
                self.connection.disconnect();
            }
            // After a failover, the old primary is read-only, and another server takes the writes.
            // A new connection replaces the old connection only if it accepts a test write.
            Some(ErrorKind::ReadOnly) => {
                let mut test_write = redis::pipe();
                add_change(&mut test_write, &Change::probe()).ignore();
                self.connection.look_for_primary(&test_write).await;
            }
            // This is the first operation, or the server has answered with some other error. Such a
            // server is still reachable, so a new connection would not help.
            _ => {}
        }
        self.connection.get_or_connect().await?;
        Ok(())
    }

    /// Reports a possible loss once after each new connection. While the proxy was not connected,
    /// the server may have restarted or failed over, and lost its last writes.
    fn take_loss(&self) -> Option<Loss> {
        let has_new_connection = self.connection.take_new_connection();
        has_new_connection.then_some(Loss::Possible)
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError> {
        let mut commands = redis::pipe();
        for key in keys {
            commands.get(prefixed(key)).pttl(prefixed(key));
        }
        let found: Vec<(Option<Vec<u8>>, i64)> = self.connection.run(&commands).await?;
        let entries = found
            .into_iter()
            .map(|(value, milliseconds_left)| stored_entry(value, milliseconds_left));
        Ok(entries.collect())
    }

    async fn key_page(&self, prefix: &str, cursor: Option<String>) -> Result<KeyPage, StoreError> {
        let pattern = scan_pattern(prefix);
        // The cursor 0 starts a scan, and Redis returns the cursor 0 on the last page.
        let mut scan = redis::pipe();
        scan.cmd("SCAN")
            .arg(cursor.as_deref().unwrap_or("0"))
            .arg("MATCH")
            .arg(&pattern)
            .arg("COUNT")
            .arg(KEYS_PER_PAGE);
        let ((next, found),): ((u64, Vec<String>),) = self.connection.run(&scan).await?;
        let keys = found.iter().filter_map(|key| key.strip_prefix(PREFIX));
        Ok(KeyPage {
            keys: keys.map(str::to_owned).collect(),
            next: (next != 0).then(|| next.to_string()),
        })
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let mut commands = redis::pipe();
        for change in &changes {
            add_change(&mut commands, change).ignore();
        }
        Ok(self.connection.run(&commands).await?)
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        let mut commands = redis::pipe();
        for change in &changes {
            // `NX` makes `SET` write only if the key is absent.
            add_change(&mut commands, change).arg("NX");
        }
        // The redis crate fails on a pipeline with no commands.
        if commands.is_empty() {
            return Ok(0);
        }
        let answers: Vec<Option<String>> = self.connection.run(&commands).await?;
        // `SET NX` answers nil for each key that already exists, so count the other answers.
        Ok(answers.iter().flatten().count())
    }

    /// Compares and swaps with a script, or with a transaction if scripts are forbidden.
    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError> {
        match self.replace_with_script(expected, &change).await {
            // Scripts are forbidden, so go on to the transaction below.
            Err(failure) if failure.is_forbidden() => {}
            outcome => return Ok(outcome?),
        }
        match self.replace_in_transaction(expected, &change).await {
            Err(failure) if failure.is_forbidden() => Err(ErrorKind::NoCompareAndSwap.because(
                "its user may run neither scripts nor transactions, so two replicas could take \
                 the same lock. Add +eval to the user's ACL rule, or +watch +multi +exec",
            )),
            outcome => Ok(outcome?),
        }
    }

    /// Returns a setting of the server that endangers the entries: cluster mode or eviction.
    async fn risk(&self) -> Option<Risk> {
        if self.is_cluster().await == Some(true) {
            return Some(Risk::Cluster);
        }
        self.eviction_policy().await.map(Risk::Eviction)
    }
}
