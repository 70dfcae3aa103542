//! Holds all code that differs between operating systems. The modules `unix` and `windows` offer
//! the same items.

mod connection_owner;
mod inherited;
mod name_servers;
mod tcp;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;
mod writers;

use std::time::Duration;

pub use connection_owner::{NotOwnUser, check_own_user};
pub use inherited::InheritedSockets;
pub use name_servers::system_resolver;
pub use tcp::{limit_unsent_data, set_ack_timeout, with_ack_timeout};
#[cfg(unix)]
pub use unix::*;
#[cfg(windows)]
pub use windows::*;
pub use writers::Writers;

/// Says what the operating system asks of the server.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    /// The user has pressed Ctrl+C.
    Interrupt,
    /// The process has been asked to stop in another way, such as by SIGTERM.
    Terminate,
    /// The process has received SIGHUP, which Windows does not have.
    Reload,
}

/// Reports a setting that cannot work on Windows, and holds the remedy.
#[derive(Debug, thiserror::Error)]
#[error("this needs Unix sockets, which the proxy lacks on Windows. {0}")]
pub struct NeedsUnix(&'static str);

/// Fails on Windows with a message that ends in `remedy`. This check guards the settings that name
/// a Unix socket or a Unix user.
pub fn require_unix(remedy: &'static str) -> Result<(), NeedsUnix> {
    if cfg!(unix) {
        Ok(())
    } else {
        Err(NeedsUnix(remedy))
    }
}

/// Returns the proxy's folder in the user's state directory, or `None` if the user has no such
/// directory.
pub fn default_state_directory() -> Option<std::path::PathBuf> {
    Some(state_directory()?.join("masv-proxy"))
}

/// Makes the allocator give the memory that has just been freed back to the system.
///
/// The allocator, mimalloc, keeps freed memory for a second. After that second, mimalloc returns
/// the memory when it frees another page or when a thread ends. Neither happens in an idle process,
/// and asking mimalloc directly would need unsafe code. So this function starts a thread that waits
/// out the second and then ends.
pub fn return_free_memory() {
    /// The wait must be longer than the second for which mimalloc keeps freed memory.
    const PURGE_WAIT: Duration = Duration::from_secs(2);
    let wait_and_end = || {
        std::thread::sleep(PURGE_WAIT);
        // The thread allocates a byte, because mimalloc notices the end of a thread only if that
        // thread has allocated. `black_box` keeps the compiler from removing the allocation.
        std::hint::black_box(Box::new(0_u8));
    };
    // If the thread cannot start, the memory just stays with the process and is used again.
    let _ = std::thread::Builder::new().spawn(wait_and_end);
}
