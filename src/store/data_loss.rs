//! Noticing that the backend may have lost entries.
//!
//! A server holds a random id under `generation`. If that goes or changes, the server was emptied, even
//! if another replica has begun to fill it again. A new connection is a weaker sign: a restart from a
//! snapshot, or a failover, keeps the id and loses only the last writes.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub(super) const GENERATION: &str = "generation";
/// Longer than an idle replica takes to notice a loss and to write back what it holds.
const WRITE_BACK_TIME: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum LossHint {
    Reconnected,
    Emptied,
}

#[derive(Default)]
struct State {
    generation: Option<Vec<u8>>,
    connections: Option<u64>,
    /// What the next write-back must answer.
    unanswered: Option<LossHint>,
    noticed: Option<Instant>,
}

#[derive(Default)]
pub(super) struct DataLoss(Mutex<State>);

impl DataLoss {
    pub fn observe(&self, generation: Option<&[u8]>, connections: u64) {
        let mut state = self.0.lock();
        let has_reconnected = state
            .connections
            .replace(connections)
            .is_some_and(|known| known != connections);
        let was_emptied = state
            .generation
            .as_deref()
            .is_some_and(|known| Some(known) != generation);
        let hint = if was_emptied {
            Some(LossHint::Emptied)
        } else {
            has_reconnected.then_some(LossHint::Reconnected)
        };
        if hint > state.unanswered || has_reconnected {
            state.unanswered = state.unanswered.max(hint);
            // Only a server has other replicas to wait for.
            state.noticed = state.generation.is_some().then(Instant::now);
        }
    }

    /// `None` gives up this process's claim to have been there first.
    pub fn adopt(&self, generation: Option<Vec<u8>>) {
        self.0.lock().generation = generation;
    }

    pub fn unanswered(&self) -> Option<LossHint> {
        self.0.lock().unanswered
    }

    pub fn take_unanswered(&self) -> Option<LossHint> {
        self.0.lock().unanswered.take()
    }

    /// For a write-back that failed.
    pub fn put_back(&self, hint: LossHint) {
        let mut state = self.0.lock();
        state.unanswered = state.unanswered.max(Some(hint));
    }

    /// Whether other replicas may still be writing back.
    pub fn is_recent(&self) -> bool {
        self.0
            .lock()
            .noticed
            .is_some_and(|noticed| noticed.elapsed() < WRITE_BACK_TIME)
    }
}
