//! Continuing a file of which an earlier call has stored some parts, or all.
//!
//! The file has to start over if MASV turns out to have lost its upload, or if it was finalized and has changed since.
//! The client cannot send the skipped parts again in this call, so they wait on disk until that is ruled out.

use std::sync::Arc;

use bytesize::GIB;

use super::contents::NewFile;
use super::file::OpenFile;
use super::journal::{Event, Known};
use super::layout::Limits;
use super::package::Package;
use super::part::{Part, TempFile};
use crate::failure::{Failure, Reason};
use crate::files::scheduler::TransferSlot;
use crate::files::{dates, path};

const MAX_SKIPPED_BYTES: u64 = GIB;

/// What an earlier call left of one file.
#[derive(Default)]
pub struct Earlier {
    known: Known,
    /// Whether it is still open if the entry can be continued.
    pub is_in_doubt: bool,
    /// While in doubt, and as long as all of them could be kept.
    skipped: Option<Vec<Part>>,
    disk: Option<TempFile>,
    skipped_bytes: u64,
}

impl Earlier {
    /// `None` if there is nothing to continue.
    pub async fn find(
        package: &Arc<Package>,
        new: &NewFile,
        limits: &Limits,
        slot: &TransferSlot,
    ) -> Result<Option<(OpenFile, Self)>, Failure> {
        let known = package.entries.journal.get(&new.path).unwrap_or_default();
        let (Some(id), Some((upload_id, shape))) = (known.id.clone(), known.upload.clone()) else {
            return Ok(None);
        };
        if (shape.length, shape.modified) != (new.length, new.modified.map(dates::seconds)) {
            return Ok(None);
        }
        let layout = limits.with_part_bytes(new.length, shape.part_bytes);
        let file = OpenFile::new(package, new.clone(), layout, Some((id, upload_id)));
        let may_fit =
            layout.parts > 1 && new.length.is_none_or(|length| length <= MAX_SKIPPED_BYTES);
        let disk = if may_fit {
            TempFile::create(package.context.files.temp_dir.clone())
                .await
                .ok()
        } else {
            None
        };

        // Where the parts may not fit on disk, an empty one in a missing part's place shows if the upload still exists.
        let missing = (0..layout.parts).find(|index| known.part(*index).is_none());
        let needs_probe = known.finalized.is_none() && (disk.is_none() || new.length.is_none());
        if let Some(index) = missing.filter(|index| needs_probe && *index > 0) {
            let (_turn, in_flight) = slot.turn(0).await;
            match file.send_part(index, &Part::default(), in_flight).await {
                Err(_) if file.was_refused() => return Ok(None),
                outcome => drop(outcome?),
            }
        }
        Ok(Some((
            file,
            Self {
                known,
                is_in_doubt: true,
                skipped: Some(Vec::new()),
                disk,
                skipped_bytes: 0,
            },
        )))
    }

    /// The size and the XXH64 of a file that was finalized.
    pub fn finalized(&self) -> Option<(u64, u64)> {
        self.known.finalized
    }

    /// The ETag of the same part, if storage has it.
    pub fn etag_of(&self, index: u64, part: &Part) -> Option<String> {
        self.known
            .part(index)
            .filter(|(xxh64, _)| Some(*xxh64) == part.xxh64())
            .map(|(_, etag)| etag.clone())
    }

    /// A record of the old part must not outlive it.
    pub async fn before_sending(&self, file: &OpenFile, index: u64) {
        if self.known.part(index).is_some() {
            file.note(Event::Replacing(index));
            let _ = file.package.entries.journal.flush().await;
        }
    }

    pub async fn skip(&mut self, mut part: Part, is_last: bool) {
        self.skipped_bytes += part.length;
        let Some(skipped) = &mut self.skipped else {
            return;
        };
        // No other part needs the last one's memory.
        let is_kept = match &self.disk {
            _ if is_last => true,
            Some(disk) if self.skipped_bytes <= MAX_SKIPPED_BYTES => {
                part.move_to(disk).await.is_ok()
            }
            _ => false,
        };
        if is_kept {
            skipped.push(part)
        } else {
            (self.skipped, self.disk) = (None, None)
        }
    }

    pub fn confirm(&mut self) {
        (self.is_in_doubt, self.skipped, self.disk) = (false, None, None);
    }

    /// Gives up the entry. Returns the parts that were skipped, and their length.
    pub fn give_up(&mut self, file: &OpenFile) -> Result<(Vec<Part>, u64), Failure> {
        file.note(Event::Spoiled);
        let Self {
            skipped,
            skipped_bytes,
            ..
        } = std::mem::take(self);
        let skipped = skipped.ok_or_else(|| {
            let detail = format!(
                "{} has changed since it was stored, or MASV has lost it, so it has to be sent from its start.",
                path::quoted(&file.new.path)
            );
            Reason::SendAgain.because(detail).retry_after(std::time::Duration::from_secs(1))
        })?;
        Ok((skipped, skipped_bytes))
    }
}
