//! All that differs between operating systems. Both modules offer the same items.

mod connection_owner;
mod inherited;
mod name_servers;
mod signal;
mod tcp;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

pub use connection_owner::{NotOwnUser, check_own_user};
pub use inherited::InheritedSockets;
pub use name_servers::system_resolver;
pub use signal::Signal;
pub use tcp::{limit_unsent_data, set_ack_timeout, with_ack_timeout};
#[cfg(unix)]
pub use unix::*;
#[cfg(windows)]
pub use windows::*;

#[derive(Debug, thiserror::Error)]
#[error("this needs Unix sockets, which the proxy lacks on Windows. {0}")]
pub struct NeedsUnix(&'static str);

/// For settings that name a Unix socket or a Unix user.
pub fn require_unix(remedy: &'static str) -> Result<(), NeedsUnix> {
    if cfg!(unix) {
        Ok(())
    } else {
        Err(NeedsUnix(remedy))
    }
}

/// The program's folder in the user's state directory.
pub fn own_state_directory() -> Option<std::path::PathBuf> {
    Some(state_directory()?.join("masv-proxy"))
}

/// Makes the allocator give the memory that has just been freed back to the system.
///
/// mimalloc does that a second after the memory was freed, but only when it next frees a page or a thread ends. An idle
/// process does neither, and the call that would force it is unsafe.
pub fn return_free_memory() {
    let wait_and_end = || {
        std::thread::sleep(std::time::Duration::from_secs(2));
        // The allocator knows only of threads that have allocated.
        std::hint::black_box(Box::new(0_u8));
    };
    // Without a thread, the memory stays with the process and is used again.
    let _ = std::thread::Builder::new().spawn(wait_and_end);
}
