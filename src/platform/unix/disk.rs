//! Makes the calls to a disk that Rust's standard library lacks, or whose errors it hides.

use std::fs::File;
use std::io;
use std::path::Path;

use nix::errno::Errno;

/// Closes a file. Dropping the file would hide the error of `close`, which is where NFS and SMB
/// report a full disk.
pub fn close_file(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// Hands a file's contents to its disk, on a disk that does not support [`File::sync_all`].
///
/// On macOS that method asks for more than `fsync`, which SMB shares refuse. If the disk has no
/// `fsync` either, closing a copy of the descriptor at least makes it report any failed write.
pub fn flush_to_disk(file: &File) -> io::Result<()> {
    match nix::unistd::fsync(file).map_err(io::Error::from) {
        Err(error) if is_unsupported(&error) => close_file(file.try_clone()?),
        outcome => outcome,
    }
}

/// Makes a rename in the folder survive a power cut. A failure is ignored, because some file
/// systems cannot sync a folder.
pub fn sync_folder(path: &Path) {
    if let Ok(folder) = File::open(path) {
        let _ = folder.sync_all();
    }
}

/// Returns whether the error says that a disk lacks a feature, such as locks.
pub fn is_unsupported(error: &io::Error) -> bool {
    // `ENOTSUP` and `EOPNOTSUPP` are one number on Linux, and two on macOS.
    const CODES: [Errno; 6] = [
        Errno::EINVAL,
        Errno::ENOLCK,
        Errno::ENOSYS,
        Errno::ENOTSUP,
        Errno::ENOTTY,
        Errno::EOPNOTSUPP,
    ];
    error
        .raw_os_error()
        .is_some_and(|code| CODES.contains(&Errno::from_raw(code)))
}

/// Returns how many more bytes this user may write to the disk that holds `path`. Returns `None` if
/// that is unknown, as on the network drives that report a size of 0.
#[cfg(not(target_os = "macos"))]
pub fn free_space(path: &Path) -> Option<u64> {
    let disk = fs4::statvfs(path).ok()?;
    (disk.total_space() > 0).then(|| disk.available_space())
}

/// Does the same with `statfs`, because on macOS `statvfs` counts the blocks in only 32 bits.
#[cfg(target_os = "macos")]
pub fn free_space(path: &Path) -> Option<u64> {
    let disk = nix::sys::statfs::statfs(path).ok()?;
    let block_bytes = u64::from(disk.block_size());
    (disk.blocks() > 0).then(|| disk.blocks_available().saturating_mul(block_bytes))
}
