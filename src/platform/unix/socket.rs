//! Listens on and connects to Unix sockets, and allows listening on a TCP port that was in use a
//! moment ago.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use reqwest::ClientBuilder;
use socket2::{Domain, SockAddr, Socket, Type};
pub use tokio::net::UnixStream;

/// Listens on a Unix socket.
pub struct UnixListener {
    listener: tokio::net::UnixListener,
    /// Names the file to remove when the listener is dropped. The field is `None` for an inherited
    /// socket, whose file belongs to systemd.
    file_to_remove: Option<PathBuf>,
}

impl UnixListener {
    /// Creates the socket's file with the permissions `mode`, and listens on it. A socket at `path`
    /// that nobody listens on is replaced.
    pub fn bind(path: &Path, mode: u32, backlog: i32) -> io::Result<Self> {
        remove_if_stale(path)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        // The mode is set before `listen`, so that nobody can connect while the file still has the
        // mode that the umask gave it.
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        socket.listen(backlog)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            listener: tokio::net::UnixListener::from_std(socket.into())?,
            file_to_remove: Some(path.into()),
        })
    }

    /// Wraps a socket that systemd has passed.
    pub(in crate::platform) fn inherited(
        socket: std::os::unix::net::UnixListener,
    ) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self {
            listener: tokio::net::UnixListener::from_std(socket)?,
            file_to_remove: None,
        })
    }

    /// Accepts a connection, and returns it with the user id of the process that has connected.
    pub async fn accept(&self) -> io::Result<(UnixStream, u32)> {
        let (stream, _) = self.listener.accept().await?;
        let user = stream.peer_cred()?.uid();
        Ok((stream, user))
    }
}

impl Drop for UnixListener {
    fn drop(&mut self) {
        if let Some(path) = &self.file_to_remove {
            // If the file cannot be removed, the next `bind` replaces it.
            let _ = fs::remove_file(path);
        }
    }
}

/// Removes the socket at `path` if nobody listens on it. Fails if the file at `path` is not a
/// socket.
fn remove_if_stale(path: &Path) -> io::Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else {
        // Usually no file exists at `path`. The `bind` that follows reports any other problem with
        // `path`.
        return Ok(());
    };
    if !found.file_type().is_socket() {
        return Err(io::Error::other("a file that is no socket is in the way"));
    }
    match std::os::unix::net::UnixStream::connect(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        // The socket may be in use, so it stays. The `bind` that follows then reports the conflict.
        _ => Ok(()),
    }
}

/// Lets the socket bind a port whose earlier connections are still closing, as after a restart.
pub fn allow_rebinding(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)
}

/// Makes a reqwest client send all its requests to the Unix socket at `path`. Only the Windows
/// version of this function can fail.
pub fn through_unix_socket(builder: ClientBuilder, path: &str) -> io::Result<ClientBuilder> {
    Ok(builder.unix_socket(path))
}
