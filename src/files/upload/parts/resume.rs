//! Continues a file of which an earlier request has stored some or all parts.
//!
//! At MASV, each file of a package has an *entry*. At storage, its parts form a multipart upload.
//! The file is *finalized* once MASV has been told that all its parts have arrived.
//!
//! A part that storage already has is skipped. However, the file has to *start over*, with a new
//! entry at MASV, in two cases: MASV turns out to have lost the file's multipart upload, or the
//! file was finalized and its bytes have changed since. The skipped parts are then needed after
//! all, and the request's body cannot be read twice. The skipped parts therefore wait on disk until
//! starting over is ruled out.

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

/// Says what is known of an earlier request's upload of a file. In each variant, `stored` is what
/// the journal says of that upload.
pub enum Resumption {
    /// No earlier upload is being continued, or the file has started over.
    Fresh,
    /// Storage has accepted no part from this request yet, so MASV may turn out to have lost the
    /// upload.
    MayBeLost {
        stored: StoredFile,
        skipped: SkippedParts,
    },
    /// Storage has accepted a part from this request, which proves that the upload still exists.
    StillExists { stored: StoredFile },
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
        /// Counts the bytes of all skipped parts.
        bytes: u64,
        /// Holds the temporary file in which the parts wait. If there is no temporary file, only
        /// the file's last part can be kept, in memory.
        disk: Option<TempFile>,
    },
    /// At least one skipped part could not be kept, so the file cannot start over in this request.
    Discarded,
}

impl Resumption {
    /// Looks in the journal for an earlier request's upload of the file `new`. Returns the file,
    /// opened to continue that upload, and what is known of the upload.
    ///
    /// Returns `None` if there is no such upload, if the file's length or date has changed, or if
    /// the upload is found to be lost.
    pub async fn find(
        package: &Arc<OpenPackage>,
        new: &NewFile,
        limits: &Limits,
        slot: &TransferSlot,
    ) -> Result<Option<(OpenFile, Self)>, Failure> {
        let Some(stored) = package.journal.get(&new.path) else {
            return Ok(None);
        };
        let Some(entry_id) = stored.id.clone() else {
            return Ok(None);
        };
        let Some(upload) = stored.upload.clone() else {
            return Ok(None);
        };
        let file_has_changed = upload.shape.length != new.length
            || upload.shape.modified != new.modified.map(dates::seconds);
        if file_has_changed {
            return Ok(None);
        }
        let layout = limits.layout_with_part_bytes(new.length, upload.shape.part_bytes);
        let file = OpenFile::new(package, new.clone(), layout).continuing(entry_id, upload.id);
        let may_fit_on_disk = new.length.is_none_or(|length| length <= MAX_SKIPPED_BYTES);
        // A file of one part needs no disk, because a last part stays in memory. A disk that fails
        // is not an error, because the skipped parts are needed only to start over.
        let disk = if layout.parts > 1 && may_fit_on_disk {
            TempFile::create(package.context.files.temp_dir.clone())
                .await
                .ok()
        } else {
            None
        };
        // The length must be known, because the file might otherwise outgrow `MAX_SKIPPED_BYTES`.
        let can_keep_all_skipped = disk.is_some() && new.length.is_some();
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
            // Starting over needs every skipped part. If some might not be kept, the upload is
            // tested now, while the file can still be sent from its first byte.
            None if !can_keep_all_skipped && is_upload_lost(&file, &stored, slot).await? => {
                return Ok(None);
            }
            None => Self::MayBeLost { stored, skipped },
        };
        Ok(Some((file, resumption)))
    }

    fn stored(&self) -> Option<&StoredFile> {
        match self {
            Self::Fresh => None,
            Self::MayBeLost { stored, .. }
            | Self::StillExists { stored }
            | Self::Finalized { stored, .. } => Some(stored),
        }
    }

    /// Returns the stored part's ETag if storage has the same bytes as `part` at `index`.
    pub fn etag_if_unchanged(&self, index: u64, part: &Part) -> Option<String> {
        let stored = self.stored()?.part(index)?;
        let has_same_hash = part.xxh64() == Some(stored.xxh64);
        has_same_hash.then(|| stored.etag.clone())
    }

    /// Records in the store that the part at `index` is about to be overwritten, if the journal has
    /// such a part. Otherwise a later request could skip that part in the belief that storage still
    /// has the old bytes.
    pub async fn forget_stored_part(&self, file: &OpenFile, index: u64) -> Result<(), Failure> {
        if let Some(stored) = self.stored()
            && stored.part(index).is_some()
        {
            let position = file.note(Event::Replacing(index));
            // Passing the fence waits until the store has the journal up to this event.
            file.package.fence.pass(position).await?;
        }
        Ok(())
    }

    /// Takes a part that need not be sent. The part is kept if the file may still start over, and
    /// is dropped otherwise.
    pub async fn skip(&mut self, part: Part, is_last: bool) {
        match self {
            Self::MayBeLost { skipped, .. } | Self::Finalized { skipped, .. } => {
                skipped.keep(part, is_last).await
            }
            Self::Fresh | Self::StillExists { .. } => {}
        }
    }

    /// Notes that storage has accepted a part. The upload therefore still exists, and the skipped
    /// parts are dropped.
    pub fn note_part_accepted(&mut self) {
        if let Self::MayBeLost { stored, .. } = self {
            *self = Self::StillExists {
                stored: std::mem::take(stored),
            };
        }
    }

    /// Gives up the earlier upload, so that the file can start over.
    ///
    /// Returns the skipped parts, which now have to be sent. Fails if those parts were not kept.
    pub fn give_up(&mut self, file: &OpenFile) -> Result<Vec<Part>, Failure> {
        // The journal records that the file's entry must be replaced.
        file.spoil();
        let kept_parts = match std::mem::replace(self, Self::Fresh) {
            Self::MayBeLost { skipped, .. } | Self::Finalized { skipped, .. } => {
                skipped.into_parts()
            }
            // These variants keep no skipped parts, so the client has to send the file again.
            Self::Fresh | Self::StillExists { .. } => None,
        };
        kept_parts.ok_or_else(|| file.must_be_sent_again())
    }
}

impl SkippedParts {
    /// Keeps a skipped part, or changes to `Discarded` if that is not possible.
    async fn keep(&mut self, mut part: Part, is_last: bool) {
        let Self::Kept { parts, bytes, disk } = self else {
            return;
        };
        *bytes += part.length;
        let is_kept = if is_last {
            // The last part can stay in memory, because no later part of the file needs that
            // memory.
            true
        } else if let Some(disk) = disk
            && *bytes <= MAX_SKIPPED_BYTES
        {
            part.move_to_shared_file(disk).await.is_ok()
        } else {
            false
        };
        if is_kept {
            parts.push(part);
        } else {
            *self = Self::Discarded;
        }
    }

    fn into_parts(self) -> Option<Vec<Part>> {
        match self {
            Self::Kept { parts, .. } => Some(parts),
            Self::Discarded => None,
        }
    }
}

/// Returns whether storage has lost the file's upload. The test is to send an empty part in place
/// of the first missing part, which the real part overwrites later. Returns `false` without a test
/// if no part is missing, or if the very first part is missing.
async fn is_upload_lost(
    file: &OpenFile,
    stored: &StoredFile,
    slot: &TransferSlot,
) -> Result<bool, Failure> {
    let missing = (0..file.layout.parts).find(|index| stored.part(*index).is_none());
    let index = match missing {
        // Storage has every part, so an empty part would destroy a stored part.
        None => return Ok(false),
        // The first part is sent before any part is skipped, so it reveals a lost upload in time.
        Some(0) => return Ok(false),
        Some(index) => index,
    };
    let empty_part = Part::default();
    // Like any part, the empty part waits until the scheduler lets it be sent.
    let (_turn, in_flight) = slot.turn(empty_part.length).await;
    match file.send_part(index, &empty_part, in_flight).await {
        Ok(_) => Ok(false),
        Err(_) if file.upload_id_was_refused() => Ok(true),
        Err(failure) => Err(failure),
    }
}
