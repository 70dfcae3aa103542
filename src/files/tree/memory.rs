//! The memory of all file lists together.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const MAX_LIST_BYTES: usize = 28 << 20;
const MAX_TOTAL_BYTES: usize = 64 << 20;
/// Only small lists may use this part of the total, so that large ones cannot shut them out.
const RESERVED_BYTES: usize = MAX_TOTAL_BYTES - 2 * MAX_LIST_BYTES;
const SMALL_LIST_BYTES: usize = 256 << 10;

/// Of the process and not of a catalog, because a download can hold its list beyond a reload.
static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);

pub enum NoRoom {
    InOneList,
    InTotal,
}

/// The bytes of one list. They are given back when it is dropped.
#[derive(Default)]
pub struct ListMemory(usize);

impl ListMemory {
    pub fn grow(&mut self, bytes: usize) -> Result<(), NoRoom> {
        let limit = match self.0 + bytes {
            ..=SMALL_LIST_BYTES => MAX_TOTAL_BYTES,
            own if own <= MAX_LIST_BYTES => MAX_TOTAL_BYTES - RESERVED_BYTES,
            _ => return Err(NoRoom::InOneList),
        };
        let add = |total| Some(total + bytes).filter(|total| *total <= limit);
        TOTAL_BYTES
            .fetch_update(Relaxed, Relaxed, add)
            .map_err(|_| NoRoom::InTotal)?;
        self.0 += bytes;
        Ok(())
    }

    pub fn try_clone(&self) -> Option<Self> {
        let mut copy = Self::default();
        copy.grow(self.0).ok().map(|()| copy)
    }
}

impl Drop for ListMemory {
    fn drop(&mut self) {
        TOTAL_BYTES.fetch_sub(self.0, Relaxed);
    }
}
