//! Shares memory, sockets and parts among all transfers.

mod pool;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytesize::MIB;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::config::FileSettings;
use crate::platform;
pub use pool::Permit;
use pool::{Holder, Pool};

/// Small parts wait on round trips rather than on bandwidth, so this many of them count as one.
const SMALL_PARTS_PER_PART: u32 = 4;
const SMALL_PART_BYTES: u64 = MIB;

pub struct Scheduler {
    memory: Arc<Pool>,
    /// The half of the memory that downloads may hold.
    read_ahead: Arc<Pool>,
    sockets: Arc<Pool>,
    parallel: usize,
    last_holder: AtomicU64,
}

/// One transfer's part in the scheduler.
#[derive(Clone)]
pub struct Share {
    scheduler: Arc<Scheduler>,
    holder: Holder,
    parts: Arc<Semaphore>,
}

/// The right to move one part, with one request at a time.
pub struct Turn {
    _part: OwnedSemaphorePermit,
    _socket: Permit,
}

impl Scheduler {
    pub fn new(settings: &FileSettings, buffered: Gauge) -> Arc<Self> {
        // A turn can leave idle connections to MASV and to storage behind, and clients have half of the descriptors.
        let sockets = (platform::open_file_limit().unwrap_or(usize::MAX) / 10) as u64;
        Arc::new(Self {
            memory: Pool::new(settings.memory, buffered),
            read_ahead: Pool::new(settings.memory / 2, Gauge::default()),
            sockets: Pool::new(sockets.min((settings.memory / MIB).max(64)).max(8), Gauge::default()),
            parallel: settings.parallel,
            last_holder: 0.into(),
        })
    }

    pub fn share(self: &Arc<Self>) -> Share {
        let parts = Semaphore::new(self.parallel * SMALL_PARTS_PER_PART as usize).into();
        Share { scheduler: self.clone(), holder: self.last_holder.fetch_add(1, Relaxed), parts }
    }
}

impl Share {
    pub async fn turn(&self, bytes: u64) -> Turn {
        let part = self.parts.clone().acquire_many_owned(weight(bytes)).await.expect("the semaphore is never closed");
        Turn { _part: part, _socket: self.scheduler.sockets.acquire(self.holder, 1).await }
    }

    pub fn try_turn(&self, bytes: u64) -> Option<Turn> {
        let part = self.parts.clone().try_acquire_many_owned(weight(bytes)).ok()?;
        Some(Turn { _part: part, _socket: self.scheduler.sockets.try_acquire(self.holder, 1)? })
    }

    /// For an upload. Returns `None` for more than a quarter of all memory, which belongs on disk.
    pub async fn memory(&self, bytes: u64) -> Option<Permit> {
        let memory = &self.scheduler.memory;
        if bytes > memory.capacity / 4 { None } else { Some(memory.acquire(self.holder, bytes).await) }
    }

    pub fn is_memory_contended(&self) -> bool {
        self.scheduler.memory.is_contended()
    }

    /// For a download, which never waits for memory.
    pub fn try_read_ahead(&self, bytes: u64) -> Option<[Permit; 2]> {
        let Scheduler { read_ahead, memory, .. } = &*self.scheduler;
        Some([read_ahead.try_acquire(self.holder, bytes)?, memory.try_acquire(self.holder, bytes)?])
    }
}

fn weight(bytes: u64) -> u32 {
    if bytes <= SMALL_PART_BYTES { 1 } else { SMALL_PARTS_PER_PART }
}
