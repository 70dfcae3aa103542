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
    time_to_live: Duration,
    /// Ties the cell to the type of its value, although the cell holds no value itself.
    value: PhantomData<fn() -> T>,
}

impl<T: CellValue> Cell<T> {
    pub fn new(store: &Arc<Store>, key: String, time_to_live: Duration) -> Self {
        Self {
            store: store.clone(),
            key,
            time_to_live,
            value: PhantomData,
        }
    }

    /// Changes the entry as the function `decide` says.
    ///
    /// `decide` gets the current value, or `None` if the cell is empty. It returns a pair: the
    /// [`Update`] to apply, and the outcome for this method to return.
    ///
    /// If the entry changes between the read and the write, `decide` runs again with the new value.
    /// So `decide` must be safe to repeat. Even an entry with a single writer can change, because
    /// the store rewrites entries when its encryption key is replaced.
    ///
    /// After an error, the change may or may not have been made.
    pub async fn update<R>(
        &self,
        mut decide: impl FnMut(Option<T>) -> (Update<T>, R),
    ) -> Result<R, StoreError> {
        loop {
            let snapshot = self.store.snapshot(&self.key).await?;
            let current = snapshot.text.as_deref().and_then(T::parse);
            let (update, outcome) = decide(current);
            let new = match update {
                Update::Keep => return Ok(outcome),
                Update::Set(value) => Some(Entry::new(&value.to_text(), self.time_to_live)),
                Update::Delete => None,
            };
            let is_swapped = self.store.swap(&snapshot, new.as_ref()).await?;
            if is_swapped {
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
        let decide = |found: Option<T>| match found {
            Some(_) => (Update::Keep, found),
            None => (Update::Set(value.clone()), None),
        };
        self.update(decide).await
    }
}
