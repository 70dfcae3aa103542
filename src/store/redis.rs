//! The store in Redis or Valkey, shared by replicas. The server expires dead entries.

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

const PREFIX: &str = "masv-proxy:";
/// An operation takes one or two round trips.
const DEADLINE: Duration = Duration::from_secs(2);
/// Redis looks at about this many keys for one page.
const KEYS_PER_PAGE: usize = 1000;
/// The arguments are the expected value, and then the new value and its life unless the entry is to go.
const COMPARE_AND_SWAP: &str = "
    if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
    if ARGV[2] then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) else redis.call('DEL', KEYS[1]) end
    return 1";

pub(super) struct Redis(pub Connection);

fn prefixed(key: &str) -> String {
    format!("{PREFIX}{key}")
}

/// As a span, so that the server's clock does not matter.
fn milliseconds_until(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::now())
        .unwrap_or_default()
        .as_millis()
        .max(1) as u64
}

fn add<'a>(commands: &'a mut Pipeline, change: &Change) -> &'a mut Pipeline {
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

impl Redis {
    async fn replace_with_script(
        &self,
        expected: &[u8],
        change: &Change,
    ) -> Result<bool, RedisFailure> {
        let mut script = redis::pipe();
        script
            .cmd("EVAL")
            .arg(COMPARE_AND_SWAP)
            .arg(1)
            .arg(prefixed(&change.key))
            .arg(expected);
        if let Some(value) = &change.value {
            script.arg(value).arg(milliseconds_until(change.expires));
        }
        let (has_swapped,) = self.0.run(&script).await?;
        Ok(has_swapped)
    }

    /// WATCH applies to a whole connection, so this takes one of its own.
    async fn replace_in_transaction(
        &self,
        expected: &[u8],
        change: &Change,
    ) -> Result<bool, RedisFailure> {
        let mut connection = self.0.second_connection().await?;
        let key = prefixed(&change.key);
        // MULTI must succeed before the change is sent, or Redis would apply the change on its own.
        let mut begin = redis::pipe();
        begin.cmd("WATCH").arg(&key).ignore();
        begin.get(&key);
        begin.cmd("MULTI").ignore();
        let (found,): (Option<Vec<u8>>,) = begin.query_async(&mut connection).await?;

        let is_expected = found.as_deref() == Some(expected);
        let mut commit = redis::pipe();
        if is_expected {
            add(&mut commit, change).ignore();
        }
        commit.cmd("EXEC");
        let (replies,): (Option<Vec<redis::Value>>,) = commit.query_async(&mut connection).await?;
        Ok(is_expected && replies.is_some())
    }

    /// Asks with HELLO, which no ACL can forbid.
    async fn is_cluster(&self) -> Option<bool> {
        let (hello,): (HashMap<String, redis::Value>,) =
            self.0.run(redis::pipe().cmd("HELLO")).await.ok()?;
        let mode: String = redis::from_redis_value_ref(hello.get("mode")?).ok()?;
        Some(mode == "cluster")
    }

    /// Asks with INFO, since managed servers forbid CONFIG.
    async fn eviction_policy(&self) -> Option<String> {
        let mut info = redis::pipe();
        info.cmd("INFO").arg("memory");
        let (memory,): (InfoDict,) = self.0.run(&info).await.ok()?;
        let limit: u64 = memory.get("maxmemory")?;
        let policy: String = memory.get("maxmemory_policy")?;
        (limit > 0 && policy != "noeviction").then_some(policy)
    }
}

#[async_trait]
impl Backend for Redis {
    fn describe(&self) -> String {
        self.0.describe()
    }

    fn is_server(&self) -> bool {
        true
    }

    fn deadline(&self) -> Duration {
        DEADLINE
    }

    /// A server that has answered with an error is reachable, so its connection stays.
    async fn open(&self, failure: Option<ErrorKind>) -> Result<(), StoreError> {
        match failure {
            Some(ErrorKind::Unreachable | ErrorKind::Timeout | ErrorKind::WrongPassword) => {
                self.0.disconnect();
            }
            Some(ErrorKind::ReadOnly) => {
                let mut write = redis::pipe();
                add(&mut write, &Change::probe()).ignore();
                self.0.look_for_primary(&write).await;
            }
            _ => {}
        }
        self.0.current().await?;
        Ok(())
    }

    fn take_loss(&self) -> Option<Loss> {
        self.0.take_new_connection().then_some(Loss::Possible)
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError> {
        let mut commands = redis::pipe();
        for key in keys {
            commands.get(prefixed(key)).pttl(prefixed(key));
        }
        let found: Vec<(Option<Vec<u8>>, i64)> = self.0.run(&commands).await?;
        let stored = |(value, milliseconds): (Option<Vec<u8>>, i64)| {
            // -1 stands for no expiry, and -2 for an entry that expired between the two commands.
            let life = if milliseconds == -1 {
                FOREVER
            } else {
                Duration::from_millis(milliseconds.try_into().ok()?)
            };
            Some(StoredBytes {
                value: value?,
                expires: SystemTime::now() + life,
            })
        };
        Ok(found.into_iter().map(stored).collect())
    }

    async fn key_page(&self, prefix: &str, cursor: Option<String>) -> Result<KeyPage, StoreError> {
        let escaped = |letter| {
            (r"\*?[]".contains(letter).then_some('\\'))
                .into_iter()
                .chain([letter])
        };
        let pattern: String = prefixed(prefix)
            .chars()
            .flat_map(escaped)
            .chain(['*'])
            .collect();
        let mut scan = redis::pipe();
        scan.cmd("SCAN")
            .arg(cursor.as_deref().unwrap_or("0"))
            .arg("MATCH")
            .arg(&pattern)
            .arg("COUNT")
            .arg(KEYS_PER_PAGE);
        let ((next, found),): ((u64, Vec<String>),) = self.0.run(&scan).await?;
        let keys = found.iter().filter_map(|key| key.strip_prefix(PREFIX));
        Ok(KeyPage {
            keys: keys.map(str::to_owned).collect(),
            next: (next != 0).then(|| next.to_string()),
        })
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let mut commands = redis::pipe();
        for change in &changes {
            add(&mut commands, change).ignore();
        }
        Ok(self.0.run(&commands).await?)
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        let mut commands = redis::pipe();
        for change in &changes {
            add(&mut commands, change).arg("NX");
        }
        if commands.is_empty() {
            return Ok(0);
        }
        let answers: Vec<Option<String>> = self.0.run(&commands).await?;
        Ok(answers.iter().flatten().count())
    }

    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError> {
        match self.replace_with_script(expected, &change).await {
            Err(failure) if failure.is_forbidden() => {}
            outcome => return Ok(outcome?),
        }
        match self.replace_in_transaction(expected, &change).await {
            Err(failure) if failure.is_forbidden() => Err(ErrorKind::NoCompareAndSwap.because(
                "its user may run neither scripts nor transactions, so two replicas could take the same lock. Add \
                 +eval to the user's ACL rule, or +watch +multi +exec",
            )),
            outcome => Ok(outcome?),
        }
    }

    async fn risk(&self) -> Option<Risk> {
        if self.is_cluster().await == Some(true) {
            return Some(Risk::Cluster);
        }
        self.eviction_policy().await.map(Risk::Eviction)
    }
}
