//! Works out which bytes a fetch would be billed for, and whether the disk and the client's quota
//! have room for them. None of this fetches a byte.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use bytesize::ByteSize;

use super::destination::Destination;
use super::getter::Getter;
use super::listing::{ChosenFiles, ListedFile};
use super::partial::PartialFiles;
use crate::cli::exit::Exit;
use crate::platform;

/// Describes a file that would be downloaded.
pub struct BilledFile<'a> {
    pub file: &'a ListedFile,
    /// Counts the bytes of the file that are not on the disk yet.
    pub bytes: u64,
}

/// Lists the files that a fetch would download.
///
/// No checksum is needed for that. If a file's name is taken, the file is not downloaded, whether
/// or not it is the same file.
pub fn billed_files<'a>(
    chosen: &'a ChosenFiles,
    destination: &Destination,
    partials: &PartialFiles,
) -> Vec<BilledFile<'a>> {
    let mut billed = Vec::new();
    for file in &chosen.files {
        if !file.virus_detected && matches!(destination.look_for(file), Ok(None)) {
            let bytes = file.size - partials.kept_bytes(file);
            billed.push(BilledFile { file, bytes });
        }
    }
    if let Some(file) = chosen.unsaved_manifest() {
        let bytes = file.size;
        billed.push(BilledFile { file, bytes });
    }
    billed
}

pub fn total_bytes(billed: &[BilledFile]) -> u64 {
    let sizes = billed.iter().map(|billed| billed.bytes);
    sizes.fold(0, u64::saturating_add)
}

/// Fails if the disk of `dir` or the client's quota is known to have no room for `needed` bytes.
pub fn check_room(getter: &Getter, dir: &Path, needed: u64) -> Result<(), Exit> {
    if needed == 0 {
        return Ok(());
    }
    check_space(dir, needed)?;
    check_quota(getter, needed)
}

fn check_space(dir: &Path, needed: u64) -> Result<(), Exit> {
    // For a dry run the folder may not exist yet. It would lie on the disk of a folder above it.
    let dir = std::path::absolute(dir).unwrap_or_default();
    let existing = dir.ancestors().find(|folder| folder.exists());
    match existing.and_then(platform::free_space) {
        Some(free) if free < needed => Err(Exit::failed(format!(
            "The files need {}, and the disk has {} free. Free some space, or choose another \
             folder.",
            ByteSize(needed),
            ByteSize(free)
        ))),
        _ => Ok(()),
    }
}

fn check_quota(getter: &Getter, needed: u64) -> Result<(), Exit> {
    if getter.has_no_quota.load(Relaxed) {
        return Ok(());
    }
    // A load balancer may hide the status. The proxy then still refuses each file that is too much.
    let status = getter.wait_for(getter.client.status()).ok();
    let Some(quota) = status.and_then(|status| status.into_own_quota()) else {
        getter.has_no_quota.store(true, Relaxed);
        return Ok(());
    };
    let left = quota.bytes.saturating_sub(quota.used);
    if needed <= left {
        return Ok(());
    }
    let remedy = if needed > quota.bytes {
        "Raise the quota"
    } else {
        "Wait until the quota renews, raise it"
    };
    Err(Exit::failed(format!(
        "The files need {}, and this client has {} left of its download_quota of {} a {}. \
         {remedy}, or choose fewer files with --include.",
        ByteSize(needed).display().si(),
        ByteSize(left).display().si(),
        ByteSize(quota.bytes).display().si(),
        quota.period
    )))
}
