//! Shares memory, sockets, parts and the link to storage among all transfers.

mod admission;
mod pool;
mod window;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytesize::MIB;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::transfers::Direction;
use crate::bandwidth::{Duplex, Throttle};
use crate::config::FileSettings;
use crate::failure::Failure;
use crate::platform;
pub use admission::ClientWait;
use admission::{Admission, Place};
pub use pool::Permit;
use pool::Pool;
pub use window::InFlight;
use window::Window;

/// Small parts wait on round trips rather than on bandwidth, so this many of them count as one.
const SMALL_PARTS_PER_PART: u32 = 2;
const SMALL_PART_BYTES: u64 = MIB;
/// Of `files.memory` above this, a third is left for connections' buffers and for what the allocator keeps once freed.
const MEMORY_WITHOUT_OVERHEAD: u64 = 32 * MIB;

pub struct Scheduler {
    admission: Arc<Admission>,
    memory: Arc<Pool>,
    max_part_in_memory: u64,
    /// The half of `files.memory` that downloads may hold.
    read_ahead: Arc<Pool>,
    sockets: Arc<Pool>,
    uplink: Arc<Window>,
    downlink: Arc<Window>,
    parallel: usize,
    last_holder: AtomicU64,
}

/// One transfer's part in the scheduler.
#[derive(Clone)]
pub struct TransferSlot {
    scheduler: Arc<Scheduler>,
    place: Arc<Place>,
    parts: Arc<Semaphore>,
    window: Arc<Window>,
    pub throttle: Throttle,
}

/// The right to make one request at a time for one part.
pub struct Turn {
    _part: OwnedSemaphorePermit,
    _socket: Permit,
}

impl Scheduler {
    pub fn new(settings: &FileSettings, buffered: Gauge) -> Arc<Self> {
        let descriptors = platform::open_file_limit().unwrap_or(usize::MAX) as u64;
        let mib = settings.memory / MIB;
        // A turn can leave idle connections to MASV and to storage behind, and clients have half of the descriptors.
        let sockets = (descriptors / 10).clamp(8, mib.max(64));
        // A transfer has its client's connection, and perhaps a temporary file.
        let transfers = (descriptors / 4).clamp(8, (2 * mib).max(64));
        let overhead = settings.memory.saturating_sub(MEMORY_WITHOUT_OVERHEAD) / 3;
        Arc::new(Self {
            admission: Admission::new(transfers as usize),
            memory: Pool::new(settings.memory - overhead, buffered),
            max_part_in_memory: settings.memory / 4,
            read_ahead: Pool::new(settings.memory / 2, Gauge::default()),
            sockets: Pool::new(sockets, Gauge::default()),
            uplink: Arc::default(),
            downlink: Arc::default(),
            parallel: settings.parallel,
            last_holder: 0.into(),
        })
    }

    pub async fn admit(
        self: &Arc<Self>,
        direction: Direction,
        wait: Arc<ClientWait>,
        throttles: &Duplex<Throttle>,
    ) -> Result<TransferSlot, Failure> {
        let (window, throttle) = match direction {
            Direction::Upload => (&self.uplink, throttles.up.clone()),
            Direction::Download => (&self.downlink, throttles.down.clone()),
        };
        Ok(TransferSlot {
            scheduler: self.clone(),
            place: self
                .admission
                .admit(self.last_holder.fetch_add(1, Relaxed), wait)
                .await?
                .into(),
            parts: Semaphore::new(self.parallel * SMALL_PARTS_PER_PART as usize).into(),
            // The speed of a client with a limit says nothing of the link that others share.
            window: if throttle.has_client_limit() {
                Arc::default()
            } else {
                window.clone()
            },
            throttle,
        })
    }
}

impl TransferSlot {
    /// Waits until the link has room for `bytes`, and a socket is free.
    pub async fn turn(&self, bytes: u64) -> (Turn, InFlight) {
        let part = self
            .parts
            .clone()
            .acquire_many_owned(weight(bytes))
            .await
            .expect("the semaphore is never closed");
        let mut in_flight = self.window.enter(self.place.holder, bytes).await;
        let socket = self.scheduler.sockets.acquire(self.place.holder, 1).await;
        in_flight.restart_clock();
        (
            Turn {
                _part: part,
                _socket: socket,
            },
            in_flight,
        )
    }

    pub fn try_turn(&self, bytes: u64) -> Option<(Turn, InFlight)> {
        let part = self
            .parts
            .clone()
            .try_acquire_many_owned(weight(bytes))
            .ok()?;
        let in_flight = self.window.try_enter(self.place.holder, bytes)?;
        Some((
            Turn {
                _part: part,
                _socket: self.scheduler.sockets.try_acquire(self.place.holder, 1)?,
            },
            in_flight,
        ))
    }

    /// Half the time that the link needs for a large part, once that is known.
    pub fn stagger(&self, bytes: u64) -> Option<Duration> {
        Duration::try_from_secs_f64(bytes as f64 / self.window.link_speed() / 2.0)
            .ok()
            .filter(|_| weight(bytes) > 1)
    }

    /// For an upload. Returns `None` for more than a quarter of all memory, which belongs on disk.
    pub async fn memory(&self, bytes: u64) -> Option<Permit> {
        let Scheduler {
            memory,
            max_part_in_memory,
            ..
        } = &*self.scheduler;
        if bytes > *max_part_in_memory {
            None
        } else {
            Some(memory.acquire(self.place.holder, bytes).await)
        }
    }

    pub fn is_memory_contended(&self) -> bool {
        self.scheduler.memory.is_contended()
    }

    /// For a download, which never waits for memory.
    pub fn try_read_ahead(&self, bytes: u64) -> Option<[Permit; 2]> {
        let Scheduler {
            read_ahead, memory, ..
        } = &*self.scheduler;
        let holder = self.place.holder;
        Some([
            read_ahead.try_acquire(holder, bytes)?,
            memory.try_acquire(holder, bytes)?,
        ])
    }
}

fn weight(bytes: u64) -> u32 {
    if bytes <= SMALL_PART_BYTES {
        1
    } else {
        SMALL_PARTS_PER_PART
    }
}
