//! Holds back a line of the audit log until its call has ended.

use std::sync::Arc;

use crate::telemetry::{AuditEvent, AuditLine, AuditLog, Outcome};
use crate::upstream::EffectWatch;

/// Holds a line of the audit log, and writes the line when it is dropped. A call is therefore
/// recorded even if its client hangs up.
///
/// The line is written if the call succeeded, or if the call changes something and MASV may have
/// acted on it.
pub struct PendingAuditLine {
    log: Arc<AuditLog>,
    pub line: AuditLine,
    /// Tracks whether MASV may have acted on the call. The field is `None` for a call that changes
    /// nothing.
    effect_watch: Option<EffectWatch>,
}

impl PendingAuditLine {
    pub fn new(log: Arc<AuditLog>, line: AuditLine, effect_watch: Option<EffectWatch>) -> Self {
        Self {
            log,
            line,
            effect_watch,
        }
    }

    pub fn note_package(&mut self, id: Option<Arc<str>>) {
        self.line.package_id = id;
    }

    /// Sets the size of a download or a cloud transfer. Other events have no size.
    pub fn note_bytes(&mut self, size: Option<u64>) {
        if let AuditEvent::Download { bytes, .. } | AuditEvent::CloudTransfer { bytes, .. } =
            &mut self.line.event
        {
            *bytes = size;
        }
    }
}

impl Drop for PendingAuditLine {
    fn drop(&mut self) {
        let may_have_taken_effect = self
            .effect_watch
            .as_ref()
            .is_some_and(EffectWatch::may_have_taken_effect);
        if self.line.outcome == Outcome::Done || may_have_taken_effect {
            self.log.record(&self.line);
        }
    }
}
