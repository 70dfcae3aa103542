//! Provides a memory backend for tests, in which the test decides the fate of every operation.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::backend::{Backend, Change, KeyPage, StoredBytes};
use super::envelope::Envelope;
use super::error::{ErrorKind, StoreError};
use super::marker;
use super::memory::Memory;
use super::strict::Store;

/// Holds the data that several simulated processes share.
#[derive(Clone, Default)]
pub struct SharedMemory(Memory);

/// Describes what a process asks of the backend.
pub enum Operation<'a> {
    /// The process reads entries, and the field is the first key.
    Read(&'a str),
    /// The process writes entries. The fields are the first key and its new text, which is `None`
    /// for a deletion.
    Write(&'a str, Option<String>),
    /// The store prepares a write, lists keys or does its own maintenance.
    Other,
}

/// Says what happens to one operation.
pub enum Fate {
    Works,
    Fails,
    /// The operation takes effect, and then fails.
    LosesReply,
    /// The operation fails, but still takes effect after this delay.
    ArrivesAfter(Duration),
    Hangs,
}

type FateChooser = Box<dyn Fn(Operation) -> Fate + Send + Sync>;

struct FaultyMemory {
    memory: Memory,
    choose_fate: FateChooser,
}

impl SharedMemory {
    /// Returns the store of one simulated process. `choose_fate` is called for each operation.
    pub fn connect(
        &self,
        choose_fate: impl Fn(Operation) -> Fate + Send + Sync + 'static,
    ) -> Arc<Store> {
        let backend = FaultyMemory {
            memory: self.0.clone(),
            choose_fate: Box::new(choose_fate),
        };
        Store::new(Box::new(backend), Envelope::private(None, None)).into()
    }

    /// Returns a store that never fails.
    pub fn direct(&self) -> Arc<Store> {
        self.connect(|_| Fate::Works)
    }
}

impl FaultyMemory {
    /// Runs, delays or drops `work`, as the test decides for `operation`.
    async fn run<T: Send + 'static>(
        &self,
        operation: Operation<'_>,
        work: impl Future<Output = Result<T, StoreError>> + Send + 'static,
    ) -> Result<T, StoreError> {
        match (self.choose_fate)(operation) {
            Fate::Works => return work.await,
            Fate::Fails => {}
            Fate::LosesReply => {
                let _lost_reply = work.await;
            }
            Fate::ArrivesAfter(delay) => {
                tokio::spawn(async move {
                    tokio::time::sleep(delay).await;
                    work.await
                });
            }
            Fate::Hangs => std::future::pending().await,
        }
        Err(ErrorKind::Unreachable.because("the test has cut the link"))
    }
}

/// Describes a write by its first change.
fn write_of(change: Option<&Change>) -> Operation<'_> {
    let Some(change) = change else {
        return Operation::Other;
    };
    let text = change
        .value
        .as_ref()
        .map(|value| String::from_utf8_lossy(value).into_owned());
    Operation::Write(&change.key, text)
}

#[async_trait]
impl Backend for FaultyMemory {
    fn describe(&self) -> String {
        self.memory.describe()
    }

    fn operation_timeout(&self) -> Duration {
        self.memory.operation_timeout()
    }

    async fn open(&self, _: Option<ErrorKind>) -> Result<(), StoreError> {
        self.run(Operation::Other, async { Ok(()) }).await
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError> {
        let operation = match keys.first() {
            Some(first) if !keys.contains(&marker::ENTRY_NAME) => Operation::Read(first),
            _ => Operation::Other,
        };
        self.run(operation, async { Ok(()) }).await?;
        self.memory.get_many(keys).await
    }

    async fn key_page(&self, prefix: &str, cursor: Option<String>) -> Result<KeyPage, StoreError> {
        self.run(Operation::Other, async { Ok(()) }).await?;
        self.memory.key_page(prefix, cursor).await
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let first = changes.first().cloned();
        let memory = self.memory.clone();
        let work = async move { memory.write(changes).await };
        self.run(write_of(first.as_ref()), work).await
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        let first = changes.first().cloned();
        let memory = self.memory.clone();
        let work = async move { memory.insert_new(changes).await };
        self.run(write_of(first.as_ref()), work).await
    }

    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError> {
        let first = change.clone();
        let memory = self.memory.clone();
        let expected = expected.to_vec();
        let work = async move { memory.replace(&expected, change).await };
        self.run(write_of(Some(&first)), work).await
    }
}
