//! The memory that all transfers share.
//!
//! Two rules keep a stalled client from starving the others. Downloads never wait for memory, and together hold half
//! of it at most. An upload that is slow to fill a part moves it to disk when another is waiting.

use std::sync::Arc;

use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

/// What one permit stands for, in bytes.
const UNIT: u64 = 1024;

pub struct Budget {
    bytes: u64,
    all: Arc<Semaphore>,
    read_ahead: Arc<Semaphore>,
    /// How many uploads are waiting for memory.
    waiting: watch::Sender<usize>,
    gauge: Gauge,
}

/// The right to hold some bytes, until it is dropped.
pub struct Reservation {
    permit: OwnedSemaphorePermit,
    _read_ahead: Option<OwnedSemaphorePermit>,
    gauge: Gauge,
}

impl Budget {
    pub fn new(bytes: u64, gauge: Gauge) -> Self {
        let semaphore = |bytes| Arc::new(Semaphore::new((bytes / UNIT) as usize));
        Self { bytes, all: semaphore(bytes), read_ahead: semaphore(bytes / 2), waiting: watch::Sender::new(0), gauge }
    }

    /// Waits its turn. Returns `None` for more than a quarter of the budget, which belongs on disk.
    pub async fn reserve(&self, bytes: u64) -> Option<Reservation> {
        if bytes > self.bytes / 4 {
            return None;
        }
        if let Ok(permit) = self.all.clone().try_acquire_many_owned(units(bytes)) {
            return Some(self.grant(permit, None));
        }
        let _waiting = Waiting::join(&self.waiting);
        let permit = self.all.clone().acquire_many_owned(units(bytes)).await.ok()?;
        Some(self.grant(permit, None))
    }

    pub fn try_read_ahead(&self, bytes: u64) -> Option<Reservation> {
        let share = self.read_ahead.clone().try_acquire_many_owned(units(bytes)).ok()?;
        let permit = self.all.clone().try_acquire_many_owned(units(bytes)).ok()?;
        Some(self.grant(permit, Some(share)))
    }

    /// Returns once an upload is waiting for memory.
    pub async fn contended(&self) {
        let _ = self.waiting.subscribe().wait_for(|count| *count > 0).await;
    }

    fn grant(&self, permit: OwnedSemaphorePermit, read_ahead: Option<OwnedSemaphorePermit>) -> Reservation {
        self.gauge.inc_by(bytes_of(&permit));
        Reservation { permit, _read_ahead: read_ahead, gauge: self.gauge.clone() }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.gauge.dec_by(bytes_of(&self.permit));
    }
}

/// Counts as waiting until it is dropped, which also covers an upload that is cancelled.
struct Waiting<'a>(&'a watch::Sender<usize>);

impl<'a> Waiting<'a> {
    fn join(count: &'a watch::Sender<usize>) -> Self {
        count.send_modify(|count| *count += 1);
        Self(count)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

fn units(bytes: u64) -> u32 {
    bytes.div_ceil(UNIT).try_into().unwrap_or(u32::MAX)
}

fn bytes_of(permit: &OwnedSemaphorePermit) -> i64 {
    permit.num_permits() as i64 * UNIT as i64
}

#[cfg(test)]
mod tests {
    use bytesize::MIB;
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn downloads_leave_half_to_uploads_which_then_wait() {
        let budget = Budget::new(8 * MIB, Gauge::default());
        let mut held: Vec<_> = std::iter::from_fn(|| budget.try_read_ahead(2 * MIB)).collect();
        assert_eq!(held.len(), 2);
        held.extend([budget.reserve(2 * MIB).await.unwrap(), budget.reserve(2 * MIB).await.unwrap()]);
        assert_eq!(budget.gauge.get(), 8 << 20);
        assert!(budget.contended().now_or_never().is_none());

        let mut waiting = Box::pin(budget.reserve(MIB));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(budget.contended().now_or_never().is_some());
        held.clear();
        assert!(waiting.await.is_some());
        assert!(budget.contended().now_or_never().is_none());
        assert_eq!(budget.gauge.get(), 0);
    }

    #[tokio::test]
    async fn a_part_of_over_a_quarter_gets_no_memory() {
        assert!(Budget::new(8 * MIB, Gauge::default()).reserve(2 * MIB + 1).await.is_none());
    }
}
