//! Lets several processes change one entry of the strict store safely, by compare-and-swap.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::error::StoreError;
use super::strict::{Entry, Store};

/// Converts a value to and from the text that the store holds.
pub trait CellValue: Sized {
    /// Parses stored text. Returns `None` if the text is invalid, and the cell then counts as
    /// empty.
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

/// Tells [`Cell::update`] what to do with the entry.
pub enum Update<T> {
    Keep,
    Set(T),
    Delete,
}

/// Refers to one typed entry of the store, which is only changed by compare-and-swap.
pub struct Cell<T> {
    store: Arc<Store>,
    key: String,
    /// Sets how long the entry is kept after each write.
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

    /// Passes the current value to `decide`, and applies the [`Update`] that `decide` returns. The
    /// second value that `decide` returns becomes the result.
    ///
    /// If another process or a key rotation changes the entry first, `decide` runs again with the
    /// new value. So `decide` must be safe to repeat. After an error, the change may or may not
    /// have been made.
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

    /// Writes `value` and returns `None` if the cell is empty. Otherwise returns the existing
    /// value, and changes nothing.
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
