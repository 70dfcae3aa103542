//! Detects that the store's backend, which is SQLite or Redis, may have lost entries.
//!
//! The backend holds a random id, called the generation, in the entry `generation`. If that id
//! disappears or changes, the backend was emptied, even if another process has begun to fill it
//! again. The id cannot reveal a rollback to an older state, because that state has the same id.
//! So each backend watches for signs of a rollback itself, and reports them.
//!
//! A loss is repaired by a *write-back*, in which each process writes the entries that it still
//! holds in memory to the backend again.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;

/// Names the entry that holds the generation.
pub(super) const GENERATION: &str = "generation";
/// Sets how long even an idle process is assumed to need, at most, to notice a loss and finish its
/// write-back.
pub(super) const WRITE_BACK_TIME: Duration = Duration::from_secs(5);

/// Says how much data was lost. The variants are ordered from the mildest loss to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Loss {
    /// The last writes may be missing. For example, the proxy had to reconnect to Redis, which may
    /// have failed over or restarted from a snapshot in the meantime.
    Possible,
    /// An older copy has replaced the data.
    RolledBack,
    /// All data is gone.
    Emptied,
}

/// Pairs the generation that a read expected with the generation that it found.
pub(super) struct GenerationReading {
    /// Holds the generation that this process knew before the read began.
    pub expected: Option<Vec<u8>>,
    /// Holds the generation that the backend had, or `None` if the backend had none.
    pub found: Option<Vec<u8>>,
}

#[derive(Default)]
struct Observations {
    /// Holds the generation that this process expects, or `None` before it has opened the store.
    generation: Option<Vec<u8>>,
    /// Holds the worst loss that no write-back has repaired yet.
    unrepaired: Option<Loss>,
    /// Records when a loss of any kind was last noticed.
    last_noticed: Option<Instant>,
    /// Records when the backend was last found emptied or rolled back.
    last_certain_loss: Option<SystemTime>,
}

/// Tracks the data losses that this process has noticed.
#[derive(Default)]
pub(super) struct DataLoss(Mutex<Observations>);

impl DataLoss {
    /// Returns the generation that the next read should find, or `None` before this process has
    /// opened the store.
    pub fn expected_generation(&self) -> Option<Vec<u8>> {
        self.0.lock().generation.clone()
    }

    /// Records any loss that a read reveals. The read may have found another generation than it
    /// expected, or the backend itself may have reported a loss, which is `reported_loss`.
    pub fn observe(&self, generation: &GenerationReading, reported_loss: Option<Loss>) {
        let mut observed = self.0.lock();
        // A process that has not opened the store yet holds nothing that the store could have lost.
        if observed.generation.is_none() {
            return;
        }
        // If this process adopted another generation during the read, it has already noticed the
        // loss that caused the change.
        let expectation_still_holds = observed.generation == generation.expected;
        let loss = if expectation_still_holds && generation.found != generation.expected {
            Some(Loss::Emptied)
        } else {
            reported_loss
        };
        // `None` compares as less than any loss.
        let is_worse_than_known = loss > observed.unrepaired;
        // The backend reports each loss only once, so a reported loss is always new. A wrong
        // generation is found by every read, until the next write adopts a generation. The wrong
        // generation counts as new only the first time, or each read would move the time of the
        // loss.
        let is_new_loss = reported_loss.is_some() || is_worse_than_known;
        if is_new_loss {
            observed.unrepaired = observed.unrepaired.max(loss);
            observed.last_noticed = Some(Instant::now());
            if matches!(loss, Some(Loss::RolledBack | Loss::Emptied)) {
                observed.last_certain_loss = Some(SystemTime::now());
            }
        }
    }

    /// Makes `new` the expected generation. `read` is the reading that led the caller to `new`.
    ///
    /// Does nothing if another task has changed the expected generation since `read` began, because
    /// `new` may then be outdated.
    pub fn adopt(&self, read: &GenerationReading, new: Vec<u8>) {
        let mut observed = self.0.lock();
        if observed.generation == read.expected {
            observed.generation = Some(new);
        }
    }

    /// Forgets the expected generation, as if this process had never opened the store.
    ///
    /// The store calls this method when the data turns out to have another encryption key.
    /// Otherwise this process could later take that data's generation as a sign that its own data
    /// was lost. The process would then overwrite the marker, which is the entry that says which
    /// key the store uses.
    pub fn forget_generation(&self) {
        self.0.lock().generation = None;
    }

    /// Returns the worst loss that no write-back has repaired yet.
    pub fn unrepaired(&self) -> Option<Loss> {
        self.0.lock().unrepaired
    }

    /// Returns the loss to repair and clears it. If the repair fails, call `mark_unrepaired`.
    pub fn take_unrepaired(&self) -> Option<Loss> {
        self.0.lock().unrepaired.take()
    }

    /// Records that `loss` needs a write-back, for example because the last attempt failed.
    pub fn mark_unrepaired(&self, loss: Loss) {
        let mut observed = self.0.lock();
        observed.unrepaired = observed.unrepaired.max(Some(loss));
    }

    /// Returns whether a loss was noticed so recently that other processes may not have finished
    /// their write-backs.
    pub fn is_recent(&self) -> bool {
        let last_noticed = self.0.lock().last_noticed;
        last_noticed.is_some_and(|last_noticed| last_noticed.elapsed() < WRITE_BACK_TIME)
    }

    /// Returns when the backend was last found emptied or rolled back.
    pub fn last_certain_loss(&self) -> Option<SystemTime> {
        self.0.lock().last_certain_loss
    }
}
