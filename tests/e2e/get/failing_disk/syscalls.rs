//! Lists Linux's calls to a file system, and the errors with which a disk may fail each.
//!
//! The errors are those of the call's manual page, without the program's own mistakes, such as
//! `EBADF`, and without the answers that describe a file, such as `EEXIST`.

use nix::errno::Errno::{self, *};
use nix::libc;

/// Any call may get these from a network disk, whether or not its page says so.
const OF_EVERY_CALL: [Errno; 2] = [EIO, ESTALE];

const OF_OPEN: &[Errno] = &[
    EACCES,
    EBUSY,
    EDQUOT,
    EFBIG,
    EINTR,
    EINVAL,
    ENAMETOOLONG,
    ENODEV,
    ENOSPC,
    EOPNOTSUPP,
    EPERM,
    EROFS,
    ETXTBSY,
];
const OF_STAT: &[Errno] = &[EACCES, ENAMETOOLONG, EOVERFLOW];
const OF_READ: &[Errno] = &[EINTR, EINVAL];
const OF_WRITE: &[Errno] = &[EDQUOT, EFBIG, EINTR, EINVAL, ENOSPC, EPERM];
const OF_CLOSE: &[Errno] = &[EDQUOT, EINTR, ENOSPC];
const OF_SYNC: &[Errno] = &[EDQUOT, EINTR, EINVAL, ENOSPC, EOPNOTSUPP, EROFS];
const OF_TRUNCATE: &[Errno] = &[EACCES, EFBIG, EINTR, EINVAL, EPERM, EROFS, ETXTBSY];
const OF_LOCK: &[Errno] = &[EINTR, EINVAL, ENOLCK, ENOSYS];
const OF_MKDIR: &[Errno] = &[
    EACCES,
    EDQUOT,
    EINVAL,
    EMLINK,
    ENAMETOOLONG,
    ENOSPC,
    EPERM,
    EROFS,
];
const OF_REMOVE: &[Errno] = &[EACCES, EBUSY, EPERM, EROFS];
const OF_RENAME: &[Errno] = &[
    EACCES,
    EBUSY,
    EDQUOT,
    EINVAL,
    EMLINK,
    ENAMETOOLONG,
    ENOSPC,
    EPERM,
    EROFS,
    EXDEV,
];
const OF_SET_DATE: &[Errno] = &[EACCES, EINVAL, EPERM, EROFS];
const OF_STATFS: &[Errno] = &[EACCES, EINTR, ENOSYS, EOVERFLOW];

/// Says how a call's first arguments name its file.
#[derive(Clone, Copy)]
pub enum Target {
    Descriptor,
    Path,
    /// The call takes a descriptor, and a path that starts there and may be empty.
    PathAt,
}

pub struct Syscall {
    pub name: &'static str,
    pub target: Target,
    own_errors: &'static [Errno],
}

impl Syscall {
    /// Returns `None` for a call that does not concern files.
    pub fn by_number(number: i64) -> Option<Self> {
        use Target::{Descriptor, Path, PathAt};
        let (name, target, own_errors) = match number {
            libc::SYS_openat => ("open", PathAt, OF_OPEN),
            libc::SYS_statx | libc::SYS_newfstatat => ("stat", PathAt, OF_STAT),
            libc::SYS_stat | libc::SYS_lstat => ("stat", Path, OF_STAT),
            libc::SYS_fstat => ("stat", Descriptor, OF_STAT),
            libc::SYS_readlink => ("readlink", Path, OF_STAT),
            libc::SYS_getdents64 => ("getdents", Descriptor, &[][..]),
            libc::SYS_lseek => ("lseek", Descriptor, &[EOVERFLOW][..]),
            libc::SYS_read | libc::SYS_pread64 => ("read", Descriptor, OF_READ),
            libc::SYS_write | libc::SYS_writev => ("write", Descriptor, OF_WRITE),
            libc::SYS_close => ("close", Descriptor, OF_CLOSE),
            libc::SYS_fsync | libc::SYS_fdatasync => ("fsync", Descriptor, OF_SYNC),
            libc::SYS_ftruncate => ("ftruncate", Descriptor, OF_TRUNCATE),
            libc::SYS_flock => ("flock", Descriptor, OF_LOCK),
            libc::SYS_mkdir => ("mkdir", Path, OF_MKDIR),
            libc::SYS_rmdir => ("rmdir", Path, OF_REMOVE),
            libc::SYS_unlink => ("unlink", Path, OF_REMOVE),
            libc::SYS_unlinkat => ("unlink", PathAt, OF_REMOVE),
            libc::SYS_rename => ("rename", Path, OF_RENAME),
            libc::SYS_renameat2 => ("renameat2", PathAt, OF_RENAME),
            libc::SYS_linkat => ("link", PathAt, OF_RENAME),
            libc::SYS_utimensat => ("utimensat", PathAt, OF_SET_DATE),
            libc::SYS_statfs => ("statfs", Path, OF_STATFS),
            _ => return None,
        };
        Some(Self {
            name,
            target,
            own_errors,
        })
    }

    pub fn errors(&self) -> Vec<Errno> {
        [&OF_EVERY_CALL[..], self.own_errors].concat()
    }
}
