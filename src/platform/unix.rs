//! Linux and macOS.

mod child;
mod signals;
mod socket;

use std::fs::{DirBuilder, File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::User;
use sd_notify::NotifyState;

pub use child::{Supervisor, find_program, kill_with_children, start_process_group};
pub use signals::Signals;
pub use socket::{UnixListener, UnixStream, allow_rebinding, through_unix_socket};

/// macOS reports no hard limit, and yet refuses a soft limit above this.
const MACOS_MAX_OPEN_FILES: u64 = 10_240;

pub fn state_directory() -> Option<PathBuf> {
    etcetera::choose_base_strategy().ok()?.state_dir()
}

pub fn create_private_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Fails if the file exists.
pub fn create_private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
}

/// Creates the file if there is none. One that exists keeps its mode.
pub fn append_to_private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
}

/// Opens a file or a directory to every user, whatever the umask. A disk that has no modes keeps its own rules.
pub fn let_everyone_read(path: &Path) {
    let mode = if path.is_dir() { 0o755 } else { 0o644 };
    let _ = std::fs::set_permissions(path, Permissions::from_mode(mode));
}

pub fn user_id(name: &str) -> Option<u32> {
    Some(User::from_name(name).ok()??.uid.as_raw())
}

pub fn home_of(name: &str) -> Option<PathBuf> {
    Some(User::from_name(name).ok()??.dir)
}

pub fn open_file_limit() -> Option<usize> {
    getrlimit(Resource::RLIMIT_NOFILE).ok()?.0.try_into().ok()
}

/// Where this fails, the limit stays.
pub fn raise_open_file_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let raise_to = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, hard);
        let _ = raise_to(hard).or_else(|_| raise_to(soft.max(MACOS_MAX_OPEN_FILES)));
    }
}

/// Tells systemd, if it started this process.
pub fn notify_ready() {
    let _ = sd_notify::notify(&[NotifyState::Ready]);
}

pub fn notify_stopping() {
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
}
