//! The memory backend behind a link that a test can break.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::backend::{Backend, Change, KeyPage, StoredBytes};
use super::envelope::Envelope;
use super::error::{ErrorKind, StoreError};
use super::marker;
use super::memory::Memory;
use super::strict::Store;

/// The data that several simulated processes share.
#[derive(Clone, Default)]
pub struct SharedMemory(Memory);

/// What a process asks of the store.
pub enum Operation<'a> {
    /// A read of its own, with the first key.
    Read(&'a str),
    /// A write, with its first key and that key's new text.
    Write(&'a str, Option<String>),
    /// The read that prepares a write, or the store's own upkeep.
    Other,
}

pub enum Fate {
    Works,
    Fails,
    /// The operation takes effect, and then fails.
    LosesReply,
    /// The operation fails, and takes effect after this time.
    ArrivesAfter(Duration),
    Hangs,
}

type Link = Box<dyn Fn(Operation) -> Fate + Send + Sync>;

struct LinkedMemory {
    memory: Memory,
    link: Link,
}

impl SharedMemory {
    /// Returns one process's store. `link` decides the fate of each operation.
    pub fn connect(&self, link: impl Fn(Operation) -> Fate + Send + Sync + 'static) -> Arc<Store> {
        let backend = LinkedMemory {
            memory: self.0.clone(),
            link: Box::new(link),
        };
        Store::new(Box::new(backend), Envelope::private(None, None)).into()
    }

    /// Returns a store that never fails.
    pub fn direct(&self) -> Arc<Store> {
        self.connect(|_| Fate::Works)
    }
}

impl LinkedMemory {
    async fn run<T: Send + 'static>(
        &self,
        operation: Operation<'_>,
        work: impl Future<Output = Result<T, StoreError>> + Send + 'static,
    ) -> Result<T, StoreError> {
        match (self.link)(operation) {
            Fate::Works => return work.await,
            Fate::Fails => {}
            Fate::LosesReply => drop(work.await),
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
impl Backend for LinkedMemory {
    fn describe(&self) -> String {
        self.memory.describe()
    }

    fn deadline(&self) -> Duration {
        self.memory.deadline()
    }

    async fn open(&self, _: Option<ErrorKind>) -> Result<(), StoreError> {
        self.run(Operation::Other, async { Ok(()) }).await
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<StoredBytes>>, StoreError> {
        let operation = match keys.first() {
            Some(first) if !keys.contains(&marker::KEY) => Operation::Read(first),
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
        self.run(write_of(first.as_ref()), async move {
            memory.write(changes).await
        })
        .await
    }

    async fn insert_new(&self, changes: Vec<Change>) -> Result<usize, StoreError> {
        let first = changes.first().cloned();
        let memory = self.memory.clone();
        self.run(write_of(first.as_ref()), async move {
            memory.insert_new(changes).await
        })
        .await
    }

    async fn replace(&self, expected: &[u8], change: Change) -> Result<bool, StoreError> {
        let first = change.clone();
        let memory = self.memory.clone();
        let expected = expected.to_vec();
        self.run(write_of(Some(&first)), async move {
            memory.replace(&expected, change).await
        })
        .await
    }
}
