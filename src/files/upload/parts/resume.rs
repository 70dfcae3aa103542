//! Continues a file of which an earlier request has stored some or all parts.
//!
//! A part that storage already has is skipped. However, the file has to start over if MASV turns
//! out to have lost its upload, or if the file was finalized and has changed since. The client
//! cannot send the skipped parts again within this request, so they wait on disk until a restart is
//! ruled out.

use std::sync::Arc;

use bytesize::GIB;

use super::file::OpenFile;
use super::journal::{Checksum, Event, StoredFile};
use super::layout::Limits;
use super::package::OpenPackage;
use super::part::{Part, TempFile};
use crate::failure::Failure;
use crate::files::dates;
use crate::files::scheduler::TransferSlot;
use crate::files::upload::body::NewFile;

/// Limits how many bytes of one file's skipped parts wait on disk.
const MAX_SKIPPED_BYTES: u64 = GIB;

/// Says how far a file can build on what an earlier request has stored.
pub enum Resumption {
    /// No earlier upload is being continued, or the file has started over.
    Fresh,
    /// Storage has accepted no part from this request yet, so MASV may turn out to have lost the
    /// upload.
    Unconfirmed {
        stored: StoredFile,
        skipped: SkippedParts,
    },
    /// Storage has accepted a part, so the upload goes on.
    Confirmed { stored: StoredFile },
    /// An earlier request has finalized the file. The file stays if every part is the same, and
    /// otherwise starts over.
    Finalized {
        stored: StoredFile,
        checksum: Checksum,
        skipped: SkippedParts,
    },
}

/// Keeps the parts that were not sent because storage has them. These parts are needed if the file
/// starts over.
pub enum SkippedParts {
    Kept {
        parts: Vec<Part>,
        bytes: u64,
        /// Holds the file in which the parts wait. Without a file, only the last part can be kept.
        disk: Option<TempFile>,
    },
    /// At least one skipped part could not be kept, so the file cannot start over in this request.
    Lost,
}

impl Resumption {
    /// Opens `new` as the continuation of an earlier request's entry, and returns the file with its
    /// state. Returns `None` if there is nothing to continue.
    pub async fn find(
        package: &Arc<OpenPackage>,
        new: &NewFile,
        limits: &Limits,
        slot: &TransferSlot,
    ) -> Result<Option<(OpenFile, Self)>, Failure> {
        let stored = package.journal.get(&new.path).unwrap_or_default();
        let Some(id) = stored.id.clone() else {
            return Ok(None);
        };
        let Some(upload) = stored.upload.clone() else {
            return Ok(None);
        };
        if upload.shape.length != new.length
            || upload.shape.modified != new.modified.map(dates::seconds)
        {
            return Ok(None);
        }
        let layout = limits.with_part_bytes(new.length, upload.shape.part_bytes);
        let file = OpenFile::new(package, new.clone(), layout).continuing(id, upload.id);
        let may_fit_on_disk = new.length.is_none_or(|length| length <= MAX_SKIPPED_BYTES);
        let disk = if layout.parts > 1 && may_fit_on_disk {
            TempFile::create(package.context.files.temp_dir.clone())
                .await
                .ok()
        } else {
            None
        };
        let can_keep_all = disk.is_some() && new.length.is_some();
        let skipped = SkippedParts::Kept {
            parts: Vec::new(),
            bytes: 0,
            disk,
        };
        let resumption = match stored.finalized {
            Some(checksum) => Self::Finalized {
                stored,
                checksum,
                skipped,
            },
            // If the skipped parts may not all be kept, a lost upload must be found before any part
            // is skipped.
            None if !can_keep_all && is_upload_lost(&file, &stored, slot).await? => {
                return Ok(None);
            }
            None => Self::Unconfirmed { stored, skipped },
        };
        Ok(Some((file, resumption)))
    }

    fn stored(&self) -> Option<&StoredFile> {
        match self {
            Self::Fresh => None,
            Self::Unconfirmed { stored, .. }
            | Self::Confirmed { stored }
            | Self::Finalized { stored, .. } => Some(stored),
        }
    }

    /// Returns the stored part's ETag if storage has the same bytes as `part` at `index`.
    pub fn etag_of(&self, index: u64, part: &Part) -> Option<String> {
        let stored = self.stored()?.part(index)?;
        (Some(stored.xxh64) == part.xxh64()).then(|| stored.etag.clone())
    }

    /// Removes a part from the stored journal before the part is overwritten. Otherwise a later
    /// request could take the old part's record to describe the new bytes.
    pub async fn before_sending(&self, file: &OpenFile, index: u64) -> Result<(), Failure> {
        if let Some(stored) = self.stored()
            && stored.part(index).is_some()
        {
            let position = file.note(Event::Replacing(index));
            file.package.fence.pass(position).await?;
        }
        Ok(())
    }

    /// Takes a part that need not be sent, and keeps it for as long as the file may start over.
    pub async fn skip(&mut self, part: Part, is_last: bool) {
        match self {
            Self::Unconfirmed { skipped, .. } | Self::Finalized { skipped, .. } => {
                skipped.keep(part, is_last).await
            }
            Self::Fresh | Self::Confirmed { .. } => {}
        }
    }

    /// Notes that storage has accepted a part.
    pub fn confirm(&mut self) {
        if let Self::Unconfirmed { stored, .. } = self {
            *self = Self::Confirmed {
                stored: std::mem::take(stored),
            };
        }
    }

    /// Marks the file's entry as spoiled, and returns the parts that were skipped. Fails if those
    /// parts could not be kept.
    pub fn give_up(&mut self, file: &OpenFile) -> Result<Vec<Part>, Failure> {
        file.spoil();
        let kept_parts = match std::mem::replace(self, Self::Fresh) {
            Self::Unconfirmed { skipped, .. } | Self::Finalized { skipped, .. } => {
                skipped.into_parts()
            }
            Self::Fresh | Self::Confirmed { .. } => None,
        };
        kept_parts.ok_or_else(|| file.must_be_sent_again())
    }
}

impl SkippedParts {
    /// Keeps a skipped part, or changes to `Lost` if that is not possible.
    async fn keep(&mut self, mut part: Part, is_last: bool) {
        let Self::Kept { parts, bytes, disk } = self else {
            return;
        };
        *bytes += part.length;
        let is_kept = match disk {
            // The last part can stay in memory, because no later part of the file needs that
            // memory.
            _ if is_last => true,
            Some(disk) if *bytes <= MAX_SKIPPED_BYTES => part.move_to(disk).await.is_ok(),
            _ => false,
        };
        if is_kept {
            parts.push(part);
        } else {
            *self = Self::Lost;
        }
    }

    fn into_parts(self) -> Option<Vec<Part>> {
        match self {
            Self::Kept { parts, .. } => Some(parts),
            Self::Lost => None,
        }
    }
}

/// Returns whether storage has lost the file's upload. To find out, it sends an empty part in place
/// of the first missing part.
async fn is_upload_lost(
    file: &OpenFile,
    stored: &StoredFile,
    slot: &TransferSlot,
) -> Result<bool, Failure> {
    let missing = (0..file.layout.parts).find(|index| stored.part(*index).is_none());
    let index = match missing {
        None => return Ok(false),
        // The first part is sent before any part is skipped, so it reveals a lost upload in time.
        Some(0) => return Ok(false),
        Some(index) => index,
    };
    let (_turn, in_flight) = slot.turn(0).await;
    match file.send_part(index, &Part::default(), in_flight).await {
        Ok(_) => Ok(false),
        Err(_) if file.was_refused() => Ok(true),
        Err(failure) => Err(failure),
    }
}
