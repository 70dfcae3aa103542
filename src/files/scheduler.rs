//! Shares memory, sockets and the network link to storage among all transfers.
//!
//! A transfer is first admitted, which gives it a [`TransferSlot`]. It then moves its bytes in
//! *parts*. Here a part is one part of an upload, or one range that a download fetches.
//!
//! Each part needs a [`Turn`], for which it passes three limits in this order: the transfer's limit
//! on parallel parts, the [`Window`] of bytes that the network link can carry, and the [`Pool`] of
//! sockets. The memory for buffered bytes comes from separate pools.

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
pub use admission::ClientSilence;
use admission::{Admission, AdmissionTicket};
pub use pool::Permit;
use pool::Pool;
pub use window::InFlight;
use window::Window;

/// Sets how many small parts count as one part against `files.parallel`. A small part spends most
/// of its time waiting for round trips and uses little bandwidth, so more small parts may run at
/// once.
const SMALL_PARTS_PER_PART: u32 = 2;
/// Sets the size up to which a part counts as small.
const SMALL_PART_BYTES: u64 = MIB;
/// Sets the amount of `files.memory` above which a third is set aside as overhead. The overhead
/// covers connections' buffers, and freed memory that the allocator keeps. For example, 128 MiB
/// gives 32 MiB of overhead, and 96 MiB for the memory pool.
const MEMORY_WITHOUT_OVERHEAD: u64 = 32 * MIB;
/// Sets the lowest limit on sockets and on transfers. The value applies if the process has very few
/// file descriptors.
const MIN_CONCURRENCY: u64 = 8;
/// Sets the lowest cap that `files.memory` can put on the number of sockets or of transfers.
const MIN_CONCURRENCY_CAP: u64 = 64;

/// Holds the limits that all transfers of the process share.
pub struct Scheduler {
    admission: Arc<Admission>,
    /// Limits the bytes that uploads and downloads together hold in memory.
    memory: Arc<Pool>,
    /// Limits the size of a part that an upload may keep in memory.
    max_part_in_memory: u64,
    /// Limits the bytes that downloads hold to half of `files.memory`. Those bytes also count
    /// against the `memory` pool.
    read_ahead: Arc<Pool>,
    sockets: Arc<Pool>,
    uplink: Arc<Window>,
    downlink: Arc<Window>,
    /// Limits how many full-size parts one transfer has under way, as `files.parallel` says.
    parallel: usize,
    /// Holds the id for the next transfer. The pools call a transfer's id its *holder*.
    next_holder: AtomicU64,
}

/// Gives one admitted transfer access to the scheduler. The transfer counts as admitted until the
/// last clone is dropped.
#[derive(Clone)]
pub struct TransferSlot {
    scheduler: Arc<Scheduler>,
    ticket: Arc<AdmissionTicket>,
    /// Limits how many parts of this transfer are under way at once. A small part takes one permit,
    /// and a larger part takes `SMALL_PARTS_PER_PART` permits.
    parts: Arc<Semaphore>,
    window: Arc<Window>,
    pub throttle: Throttle,
}

/// Grants the right to move one part. The turn includes one socket, so its holder may make several
/// requests, but only one at a time.
pub struct Turn {
    _part: OwnedSemaphorePermit,
    _socket: Permit,
}

/// Holds the memory for one fetch of a download. The same bytes count against the downloads' pool
/// and against the pool of all transfers.
pub struct ReadAheadMemory {
    _read_ahead: Permit,
    _memory: Permit,
}

impl Scheduler {
    /// Derives the limits from the settings and from the process's limit on open files. The gauge
    /// `buffered` shows the memory in use.
    pub fn new(settings: &FileSettings, buffered: Gauge) -> Arc<Self> {
        let descriptors = platform::open_file_limit().unwrap_or(usize::MAX) as u64;
        let memory_mib = settings.memory / MIB;
        // Turns get only a tenth of the file descriptors, because clients' connections may take
        // half, and each turn can leave idle connections to MASV and to storage behind. The upper
        // bound grows with the memory, at one socket for each MiB.
        let max_sockets =
            (descriptors / 10).clamp(MIN_CONCURRENCY, memory_mib.max(MIN_CONCURRENCY_CAP));
        // Transfers are limited to a quarter of the file descriptors. Each transfer needs a
        // descriptor for its client's connection, and perhaps another for a temporary file. The
        // upper bound is two transfers for each MiB, because each transfer has buffers that no pool
        // counts.
        let max_transfers =
            (descriptors / 4).clamp(MIN_CONCURRENCY, (2 * memory_mib).max(MIN_CONCURRENCY_CAP));
        let overhead = settings.memory.saturating_sub(MEMORY_WITHOUT_OVERHEAD) / 3;
        Arc::new(Self {
            admission: Admission::new(max_transfers as usize),
            memory: Pool::new(settings.memory - overhead, buffered),
            max_part_in_memory: settings.memory / 4,
            // No metric shows the next two pools, so each gets an unregistered gauge.
            read_ahead: Pool::new(settings.memory / 2, Gauge::default()),
            sockets: Pool::new(max_sockets, Gauge::default()),
            uplink: Arc::default(),
            downlink: Arc::default(),
            parallel: settings.parallel,
            next_holder: 0.into(),
        })
    }

    /// Admits a new transfer. At the limit on transfers, waits briefly for another transfer to end
    /// or be evicted, and fails if none does.
    ///
    /// `client_wait` tracks how long the new transfer has been waiting for its client. The transfer
    /// that has waited longest for its client is the first to be evicted.
    pub async fn admit(
        self: &Arc<Self>,
        direction: Direction,
        client_wait: Arc<ClientSilence>,
        throttles: &Duplex<Throttle>,
    ) -> Result<TransferSlot, Failure> {
        let (shared_window, throttle) = match direction {
            Direction::Upload => (&self.uplink, throttles.up.clone()),
            Direction::Download => (&self.downlink, throttles.down.clone()),
        };
        let holder = self.next_holder.fetch_add(1, Relaxed);
        let ticket = self.admission.admit(holder, client_wait).await?;
        // A client with a bandwidth limit gets a private window, because its speed says nothing
        // about the link that other clients share.
        let window = if throttle.has_client_limit() {
            Arc::default()
        } else {
            shared_window.clone()
        };
        Ok(TransferSlot {
            scheduler: self.clone(),
            ticket: Arc::new(ticket),
            parts: Arc::new(Semaphore::new(
                self.parallel * SMALL_PARTS_PER_PART as usize,
            )),
            window,
            throttle,
        })
    }
}

impl TransferSlot {
    /// Waits until the transfer may start another part of `bytes`, the window has room for that
    /// part, and a socket is free. The returned [`InFlight`] counts the part against the window.
    pub async fn turn(&self, bytes: u64) -> (Turn, InFlight) {
        let part = self
            .parts
            .clone()
            .acquire_many_owned(permits_for_part(bytes))
            .await
            .expect("the semaphore is never closed");
        let mut in_flight = self.window.enter(self.ticket.holder, bytes).await;
        let socket = self.scheduler.sockets.acquire(self.ticket.holder, 1).await;
        // The wait for a socket must not count as time that the network took.
        in_flight.restart_clock();
        let turn = Turn {
            _part: part,
            _socket: socket,
        };
        (turn, in_flight)
    }

    /// Acts like [`Self::turn`], but returns `None` instead of waiting.
    pub fn try_turn(&self, bytes: u64) -> Option<(Turn, InFlight)> {
        let part = self
            .parts
            .clone()
            .try_acquire_many_owned(permits_for_part(bytes))
            .ok()?;
        let in_flight = self.window.try_enter(self.ticket.holder, bytes)?;
        let socket = self.scheduler.sockets.try_acquire(self.ticket.holder, 1)?;
        let turn = Turn {
            _part: part,
            _socket: socket,
        };
        Some((turn, in_flight))
    }

    /// Returns how long to wait between the starts of two parts, each of size `bytes`. A resumable
    /// upload leaves this gap so that its parts do not all end together. The gap is half the time
    /// that the network link needs for such a part. Returns `None` for a small part, and while the
    /// link's speed is unknown.
    pub fn gap_between_parts(&self, bytes: u64) -> Option<Duration> {
        if bytes <= SMALL_PART_BYTES {
            return None;
        }
        // `link_speed` returns zero for an unknown speed. `seconds` is then infinite, which fails
        // to convert and so gives `None`.
        let seconds = bytes as f64 / self.window.link_speed();
        Duration::try_from_secs_f64(seconds / 2.0).ok()
    }

    /// Waits for the memory for one part of an upload. Returns `None` for a part of more than a
    /// quarter of `files.memory`, which belongs on disk.
    pub async fn acquire_part_memory(&self, bytes: u64) -> Option<Permit> {
        let scheduler = &self.scheduler;
        if bytes > scheduler.max_part_in_memory {
            return None;
        }
        Some(scheduler.memory.acquire(self.ticket.holder, bytes).await)
    }

    /// Returns whether any transfer is waiting for memory.
    pub fn is_memory_contended(&self) -> bool {
        self.scheduler.memory.is_contended()
    }

    /// Takes the memory for one fetch of a download. Returns `None` at once if there is not enough.
    /// The download then reads less far ahead.
    pub fn try_acquire_read_ahead_memory(&self, bytes: u64) -> Option<ReadAheadMemory> {
        let scheduler = &self.scheduler;
        let holder = self.ticket.holder;
        Some(ReadAheadMemory {
            _read_ahead: scheduler.read_ahead.try_acquire(holder, bytes)?,
            _memory: scheduler.memory.try_acquire(holder, bytes)?,
        })
    }
}

/// Returns how many permits of a transfer's `parts` semaphore a part of `bytes` takes.
fn permits_for_part(bytes: u64) -> u32 {
    if bytes <= SMALL_PART_BYTES {
        1
    } else {
        SMALL_PARTS_PER_PART
    }
}
