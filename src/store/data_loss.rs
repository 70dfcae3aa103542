//! Noticing that the backend may have lost entries.
//!
//! The backend holds a random id under `generation`. If that goes or changes, the backend was emptied, even if another
//! process has begun to fill it again. A backend that goes back to an older state keeps the id, and has its own signs.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;

pub(super) const GENERATION: &str = "generation";
/// An idle process notices a loss and writes back what it holds within this time.
pub(super) const WRITE_BACK_TIME: Duration = Duration::from_secs(5);

/// The variants are in the order of how much is lost.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loss {
    /// There is a new connection. A restart from a snapshot or a failover may have lost the last writes.
    Possible,
    /// An older copy of the data has taken its place.
    RolledBack,
    Emptied,
}

/// The generation as one read has met it.
pub(super) struct Generation {
    /// What this process expected before the read.
    pub expected: Option<Vec<u8>>,
    pub found: Option<Vec<u8>>,
}

#[derive(Default)]
struct Observations {
    generation: Option<Vec<u8>>,
    /// The worst loss that no write-back has repaired yet.
    unrepaired: Option<Loss>,
    noticed: Option<Instant>,
    last_certain: Option<SystemTime>,
}

#[derive(Default)]
pub(super) struct DataLoss(Mutex<Observations>);

impl DataLoss {
    /// Returns the generation that the next read should find.
    pub fn expected(&self) -> Option<Vec<u8>> {
        self.0.lock().generation.clone()
    }

    /// Notes what a read has found, and the backend's own sign of a loss.
    pub fn observe(&self, generation: &Generation, sign: Option<Loss>) {
        let mut seen = self.0.lock();
        // A process that has not opened the store yet holds nothing that the store could have lost.
        if seen.generation.is_none() {
            return;
        }
        // If another generation was adopted during the read, its loss has been noticed already.
        let is_current = seen.generation == generation.expected;
        let loss = if is_current && generation.found != generation.expected {
            Some(Loss::Emptied)
        } else {
            sign
        };
        if sign.is_some() || loss > seen.unrepaired {
            seen.unrepaired = seen.unrepaired.max(loss);
            seen.noticed = Some(Instant::now());
            if loss > Some(Loss::Possible) {
                seen.last_certain = Some(SystemTime::now());
            }
        }
    }

    /// Expects `new` from now on, unless the read that led to it is outdated.
    pub fn adopt(&self, read: &Generation, new: Vec<u8>) {
        let mut seen = self.0.lock();
        if seen.generation == read.expected {
            seen.generation = Some(new);
        }
    }

    /// Gives up this process's claim to have been there first.
    pub fn forget_generation(&self) {
        self.0.lock().generation = None;
    }

    pub fn unrepaired(&self) -> Option<Loss> {
        self.0.lock().unrepaired
    }

    pub fn take_unrepaired(&self) -> Option<Loss> {
        self.0.lock().unrepaired.take()
    }

    /// Returns a loss whose write-back has failed, so that it is tried again.
    pub fn put_back(&self, loss: Loss) {
        let mut seen = self.0.lock();
        seen.unrepaired = seen.unrepaired.max(Some(loss));
    }

    /// Whether other processes may still be writing back.
    pub fn is_recent(&self) -> bool {
        let noticed = self.0.lock().noticed;
        noticed.is_some_and(|noticed| noticed.elapsed() < WRITE_BACK_TIME)
    }

    pub fn last_certain(&self) -> Option<SystemTime> {
        self.0.lock().last_certain
    }
}
