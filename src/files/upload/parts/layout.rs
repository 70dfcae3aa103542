//! Decides how a file is cut into parts, within MASV's limits.

use bytesize::{ByteSize, GIB, MIB, TB};

use crate::config::FileSettings;
use crate::failure::{Failure, Reason};
use crate::files::api::ClientApi;
use crate::files::path::quoted;
use crate::masv::{Call, PartLimits};

/// Sets the usual size of a part. All transfers share a limited amount of memory, so small parts
/// let more transfers run at once.
const PREFERRED_PART_BYTES: u64 = 8 * MIB;
/// Sets the length below which a file in a resumable upload gets the smallest parts that MASV
/// documents. An interruption loses the parts that are in flight, so smaller parts leave less to
/// send again.
const SHORT_FILE_BYTES: u64 = 256 * MIB;
/// Limits the size of one file, whatever MASV's limits on parts would allow.
pub const MAX_FILE_BYTES: u64 = 15 * TB;

/// Holds what the choice of a part size depends on: MASV's limits on the number and size of a
/// file's parts, and whether the upload can be resumed.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    max_parts: u64,
    min_part_bytes: u64,
    max_part_bytes: u64,
    /// Is true if the upload has an `Idempotency-Key`, so that a later request can continue it.
    is_resumable: bool,
}

/// Describes how one file is cut into parts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    /// Sets the size of every part but the last.
    pub part_bytes: u64,
    /// Counts the parts. If the file's length is not known, the count is the most that MASV allows.
    pub parts: u64,
}

impl Limits {
    /// Holds the limits that MASV's documentation states.
    const DOCUMENTED: Self = Self {
        max_parts: 10_000,
        min_part_bytes: 5 * MIB,
        max_part_bytes: 5 * GIB,
        is_resumable: false,
    };

    /// Asks MASV for its limits, and falls back on the documented limits if MASV does not answer.
    pub async fn fetch(api: &ClientApi, is_resumable: bool) -> Self {
        // The call is not retried. A failure counts as a reply that states no limits.
        let reply = api.fetch_once(&Call::upload_limits()).await;
        let from_masv = reply.unwrap_or_default();
        let documented = Self {
            is_resumable,
            ..Self::DOCUMENTED
        };
        documented.overridden_by(&from_masv)
    }

    /// Returns a copy with each limit that `from_masv` states. The other limits stay as they are.
    pub fn overridden_by(self, from_masv: &PartLimits) -> Self {
        Self {
            max_parts: from_masv.max_parts().unwrap_or(self.max_parts),
            min_part_bytes: from_masv.min_part_bytes().unwrap_or(self.min_part_bytes),
            max_part_bytes: from_masv.max_part_bytes().unwrap_or(self.max_part_bytes),
            ..self
        }
    }

    /// Chooses the part size for a file, and fails if the file is too large for MASV. A file of
    /// unknown `length` gets the setting `stream_part_size`, kept within MASV's limits. `path` is
    /// only for the error message.
    pub fn layout(
        &self,
        path: &str,
        length: Option<u64>,
        settings: &FileSettings,
    ) -> Result<Layout, Failure> {
        let within_limits = |bytes: u64| bytes.max(self.min_part_bytes).min(self.max_part_bytes);
        let Some(length) = length else {
            return Ok(self.layout_with_part_bytes(None, within_limits(settings.stream_part_size)));
        };
        let max_file_bytes = self
            .max_parts
            .saturating_mul(self.max_part_bytes)
            .min(MAX_FILE_BYTES);
        if length > max_file_bytes {
            return Err(Reason::FileTooLarge.because(format!(
                "{} has {length} bytes, and MASV takes files of up to {}. Split it.",
                quoted(path),
                ByteSize(max_file_bytes).display().si()
            )));
        }
        let wants_smallest_parts = self.is_resumable && length < SHORT_FILE_BYTES;
        let preferred = if wants_smallest_parts {
            Self::DOCUMENTED.min_part_bytes
        } else {
            PREFERRED_PART_BYTES
        };
        // The file must fit in `max_parts` parts. The smallest part size that makes the file fit is
        // rounded up to whole MiB.
        let smallest_that_fits = length.div_ceil(self.max_parts).next_multiple_of(MIB);
        let part_bytes = within_limits(smallest_that_fits.max(preferred));
        Ok(self.layout_with_part_bytes(Some(length), part_bytes))
    }

    /// Returns the layout of a file whose part size is already chosen.
    pub fn layout_with_part_bytes(&self, length: Option<u64>, part_bytes: u64) -> Layout {
        let parts = match length {
            // An empty file has one empty part.
            Some(length) => length.div_ceil(part_bytes).max(1),
            None => self.max_parts,
        };
        Layout { part_bytes, parts }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn layout(limits: Limits, length: Option<u64>) -> Option<Layout> {
        limits.layout("a", length, &FileSettings::default()).ok()
    }

    #[test]
    fn the_figures_of_the_manual_hold() {
        for (length, part_mib, parts) in [
            (Some(0), 8, 1),
            (Some(80_000 * MIB), 8, 10_000),
            (Some(320_000 * MIB), 32, 10_000),
            (Some(TB), 96, 9935),
            (Some(15 * TB), 1431, 9997),
            (None, 16, 10_000),
        ] {
            assert_eq!(
                layout(Limits::DOCUMENTED, length),
                Some(Layout {
                    part_bytes: part_mib * MIB,
                    parts
                })
            );
        }
        assert_eq!(layout(Limits::DOCUMENTED, Some(15 * TB + 1)), None);
        let with_key = |mib| {
            layout(
                Limits {
                    is_resumable: true,
                    ..Limits::DOCUMENTED
                },
                Some(mib * MIB),
            )
            .unwrap()
        };
        assert_eq!(
            (with_key(255).part_bytes, with_key(256).part_bytes),
            (5 * MIB, 8 * MIB)
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_file_that_can_fit_does(
            count in 1..20_000u64,
            min in 1..GIB,
            more in 0..GIB,
            share in 0.0..1.2f64,
        ) {
            let reply = json!({
                "max_chunks_count": count,
                "min_chunk_size": min,
                "max_chunk_size": min + more,
            });
            let reply: PartLimits = serde_json::from_value(reply).unwrap();
            let largest = (count * (min + more)).min(15 * TB);
            let length = (largest as f64 * share) as u64;
            let layout = layout(Limits::DOCUMENTED.overridden_by(&reply), Some(length));
            prop_assert_eq!(layout.is_some(), length <= largest);
            if let Some(Layout { part_bytes, parts }) = layout {
                prop_assert!(parts <= count && (min..=min + more).contains(&part_bytes));
                prop_assert!(parts * part_bytes >= length);
                prop_assert!((parts - 1) * part_bytes < length.max(1));
            }
        }
    }
}
