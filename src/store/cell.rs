//! One entry of the strict store that several processes change.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::error::StoreError;
use super::strict::{Entry, Store};

/// A value that the store can hold as text.
pub trait CellValue: Sized {
    /// Returns `None` for text that is no such value. The cell then counts as empty.
    fn parse(text: &str) -> Option<Self>;
    fn to_text(&self) -> String;
}

impl CellValue for String {
    fn parse(text: &str) -> Option<Self> {
        Some(text.to_owned())
    }

    fn to_text(&self) -> String {
        self.clone()
    }
}

pub enum Update<T> {
    Keep,
    Set(T),
    Delete,
}

pub struct Cell<T> {
    store: Arc<Store>,
    key: String,
    /// For how long the entry is kept after each write.
    life: Duration,
    value: PhantomData<fn() -> T>,
}

impl<T: CellValue> Cell<T> {
    pub fn new(store: &Arc<Store>, key: String, life: Duration) -> Self {
        Self {
            store: store.clone(),
            key,
            life,
            value: PhantomData,
        }
    }

    /// Changes the value as `decide` says, and returns what `decide` returned beside the change.
    ///
    /// If another process or a key rotation changes the entry first, `decide` runs again with the new one. So it must have no effect
    /// that is wrong to repeat. After an error, the change may or may not have been made.
    pub async fn update<R>(
        &self,
        mut decide: impl FnMut(Option<T>) -> (Update<T>, R),
    ) -> Result<R, StoreError> {
        loop {
            let snapshot = self.store.snapshot(&self.key).await?;
            let (update, outcome) = decide(snapshot.text.as_deref().and_then(T::parse));
            let new = match update {
                Update::Keep => return Ok(outcome),
                Update::Set(value) => Some(Entry::new(&value.to_text(), self.life)),
                Update::Delete => None,
            };
            if self.store.swap(&snapshot, new.as_ref()).await? {
                return Ok(outcome);
            }
        }
    }

    /// Writes `value` if the cell is empty. Otherwise it changes nothing, and returns the value that is there.
    pub async fn set_if_absent(&self, value: T) -> Result<Option<T>, StoreError>
    where
        T: Clone,
    {
        let set = |found: Option<T>| match found {
            Some(_) => (Update::Keep, found),
            None => (Update::Set(value.clone()), None),
        };
        self.update(set).await
    }
}
