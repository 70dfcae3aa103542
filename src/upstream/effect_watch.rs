//! Whether MASV may have acted on a call, for those who must count it even if no success came back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Counts the sendings of one call that are not known to have been without effect. Its clones share the count.
///
/// A sending counts from its start, so that a call which is abandoned midway stays in doubt.
#[derive(Clone, Default)]
pub struct EffectWatch(Arc<AtomicU32>);

impl EffectWatch {
    pub fn may_have_taken_effect(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    pub(super) fn begin_sending(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// The last sending did not reach MASV whole, or MASV has refused it.
    pub(super) fn note_no_effect(&self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
