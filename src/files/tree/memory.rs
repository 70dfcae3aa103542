//! Limits the memory that packages' file lists take, for each list and for all lists together.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const MAX_LIST_BYTES: usize = 28 << 20;
const MAX_TOTAL_BYTES: usize = 64 << 20;
/// Sets the part of the total that only small lists may use, so that large lists cannot shut small
/// lists out. The rest of the total is enough for two lists of the largest size.
const BYTES_ONLY_FOR_SMALL_LISTS: usize = MAX_TOTAL_BYTES - 2 * MAX_LIST_BYTES;
/// Sets the size up to which a list counts as small.
const MAX_SMALL_LIST_BYTES: usize = 256 << 10;

/// Counts the bytes of all lists in the process. The count is a static, because a download can hold
/// its list beyond a reload of the settings, and that list must still count.
static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Says which limit a list would exceed.
pub enum NoRoom {
    /// The list is too large by itself.
    InOneList,
    /// All lists together are too large, so the list may fit later.
    InTotal,
}

/// Counts the bytes of one list against the total, until the value is dropped.
#[derive(Default)]
pub struct ListMemory {
    bytes: usize,
}

impl ListMemory {
    /// Counts `more` bytes for this list. Fails, and counts nothing, if a limit would be exceeded.
    pub fn grow(&mut self, more: usize) -> Result<(), NoRoom> {
        let list_bytes = self.bytes + more;
        if list_bytes > MAX_LIST_BYTES {
            return Err(NoRoom::InOneList);
        }
        let total_limit = if list_bytes <= MAX_SMALL_LIST_BYTES {
            MAX_TOTAL_BYTES
        } else {
            MAX_TOTAL_BYTES - BYTES_ONLY_FOR_SMALL_LISTS
        };
        let add_if_it_fits = |total| (total + more <= total_limit).then_some(total + more);
        TOTAL_BYTES
            .fetch_update(Relaxed, Relaxed, add_if_it_fits)
            .map_err(|_| NoRoom::InTotal)?;
        self.bytes = list_bytes;
        Ok(())
    }

    /// Counts the same number of bytes again, for a copy of the list. Returns `None` if the copy
    /// would exceed the limit on all lists together.
    pub fn try_clone(&self) -> Option<Self> {
        let mut copy = Self::default();
        copy.grow(self.bytes).ok()?;
        Some(copy)
    }
}

impl Drop for ListMemory {
    fn drop(&mut self) {
        TOTAL_BYTES.fetch_sub(self.bytes, Relaxed);
    }
}
