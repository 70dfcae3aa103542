//! The store in Redis or Valkey, shared by replicas. The server expires dead entries.

mod connection;
mod failure;

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use redis::{InfoDict, Pipeline};

use super::backend::{Backend, Change, FOREVER, StoredBytes};
use super::error::StoreError;
pub(super) use connection::Connection;
pub use failure::RedisFailure;

const PREFIX: &str = "masv-proxy:";
/// Few enough for a slow server to answer within the timeout.
const WRITES_PER_ROUND_TRIP: usize = 1000;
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
        let mut connection = self.0.connect().await?;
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
}

#[async_trait]
impl Backend for Redis {
    fn describe(&self) -> String {
        self.0.describe()
    }

    fn is_server(&self) -> bool {
        true
    }

    async fn connect(&self) -> Result<(), StoreError> {
        Ok(self.0.reconnect().await.map(drop)?)
    }

    fn connections(&self) -> u64 {
        self.0.count()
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

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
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
        let (mut keys, mut cursor) = (BTreeSet::new(), 0);
        loop {
            let mut scan = redis::pipe();
            scan.cmd("SCAN")
                .arg(cursor)
                .arg("MATCH")
                .arg(&pattern)
                .arg("COUNT")
                .arg(1000);
            let ((next, found),): ((u64, Vec<String>),) = self.0.run(&scan).await?;
            keys.extend(
                found
                    .iter()
                    .filter_map(|key| key.strip_prefix(PREFIX))
                    .map(str::to_owned),
            );
            if next == 0 {
                return Ok(keys.into_iter().collect());
            }
            cursor = next;
        }
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        for changes in changes.chunks(WRITES_PER_ROUND_TRIP) {
            let mut commands = redis::pipe();
            for change in changes {
                add(&mut commands, change).ignore();
            }
            self.0.run::<()>(&commands).await?;
        }
        Ok(())
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        let mut commands = redis::pipe();
        for change in changes.iter().filter(|change| change.value.is_some()) {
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
            Err(failure) if failure.is_forbidden() => Err(StoreError::NoCompareAndSwap),
            outcome => Ok(outcome?),
        }
    }

    /// Asks with INFO, since managed servers forbid CONFIG.
    async fn warning(&self) -> Option<String> {
        let (memory,): (InfoDict,) = self
            .0
            .run(redis::pipe().cmd("INFO").arg("memory"))
            .await
            .ok()?;
        let (limit, policy): (u64, String) =
            (memory.get("maxmemory")?, memory.get("maxmemory_policy")?);
        (limit > 0 && policy != "noeviction").then(|| {
            format!(
                "Redis has a memory limit and maxmemory-policy {policy:?}, so it may evict the tokens of uploads \
                 under way. Set maxmemory-policy noeviction"
            )
        })
    }
}
