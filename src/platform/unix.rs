//! Implements the platform's functions for Linux and macOS.

mod child;
mod disk;
mod signals;
mod socket;

use std::fs::{DirBuilder, File, Metadata, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::User;
use sd_notify::NotifyState;

pub use child::{
    SHELL_SYNTAX, Supervisor, find_program, kill_with_children, may_be_running, process_id_space,
    shell_command, start_process_group,
};
pub use disk::{close_file, flush_to_disk, free_space, is_unsupported, sync_folder};
pub use signals::{Signals, end_by_signal};
pub use socket::{UnixListener, UnixStream, allow_rebinding, through_unix_socket};

/// Holds the highest soft limit on open files that macOS accepts.
const MACOS_MAX_OPEN_FILES: u64 = 10_240;

/// Returns the user's XDG state directory, which is usually `~/.local/state`.
pub fn state_directory() -> Option<PathBuf> {
    etcetera::choose_base_strategy().ok()?.state_dir()
}

/// Creates a directory and its missing parents, so that only this user can enter them.
pub fn create_private_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Creates a file that only this user can read. Fails if the file exists.
pub fn create_private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
}

/// Opens a file for appending. A new file can be read only by this user, and an existing file keeps
/// its mode.
pub fn append_to_private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
}

/// Lets every user read a file or a directory, whatever the umask. A failure is ignored, because
/// some file systems have no modes.
pub fn let_everyone_read(path: &Path) {
    let mode = if path.is_dir() { 0o755 } else { 0o644 };
    let _ = std::fs::set_permissions(path, Permissions::from_mode(mode));
}

/// Returns when a file's contents or attributes last changed, in nanoseconds since 1970. Unlike the
/// modification time, a copy does not keep this time, and no program can set it.
pub fn change_time(file: &Metadata) -> i128 {
    i128::from(file.ctime()) * 1_000_000_000 + i128::from(file.ctime_nsec())
}

/// Returns the id of the user `name`, or `None` if this machine has no such user.
pub fn user_id(name: &str) -> Option<u32> {
    let user = User::from_name(name).ok().flatten()?;
    Some(user.uid.as_raw())
}

/// Returns the home directory of the user `name`, or `None` if this machine has no such user.
pub fn home_of(name: &str) -> Option<PathBuf> {
    let user = User::from_name(name).ok().flatten()?;
    Some(user.dir)
}

/// Returns how many files and sockets the process may have open, or `None` if that is unknown.
pub fn open_file_limit() -> Option<usize> {
    let (soft, _hard) = getrlimit(Resource::RLIMIT_NOFILE).ok()?;
    soft.try_into().ok()
}

/// Raises the limit on open files as far as the system allows. If that fails, the old limit stays.
pub fn raise_open_file_limit() {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else {
        return;
    };
    let raise_to = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, hard);
    if raise_to(hard).is_err() {
        // macOS reports an unlimited hard limit, but refuses a soft limit that high. `max` avoids
        // lowering the current limit.
        let _ = raise_to(soft.max(MACOS_MAX_OPEN_FILES));
    }
}

/// Tells systemd that the proxy is ready, if systemd started this process. A failure is ignored.
pub fn notify_ready() {
    let _ = sd_notify::notify(&[NotifyState::Ready]);
}

/// Tells systemd that the proxy is stopping, if systemd started this process. A failure is ignored.
pub fn notify_stopping() {
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
}
