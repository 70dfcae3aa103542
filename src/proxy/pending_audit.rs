//! A line of the audit log whose call is still under way.

use std::sync::Arc;

use crate::telemetry::{AuditEvent, AuditLine, AuditLog, Outcome};
use crate::upstream::EffectWatch;

/// It is written when it is dropped, so that a call whose client hangs up is on record too.
pub struct PendingAuditLine {
    log: Arc<AuditLog>,
    pub line: AuditLine,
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
        let is_in_doubt = self
            .effect_watch
            .as_ref()
            .is_some_and(EffectWatch::may_have_taken_effect);
        if self.line.outcome == Outcome::Done || is_in_doubt {
            self.log.record(&self.line);
        }
    }
}
