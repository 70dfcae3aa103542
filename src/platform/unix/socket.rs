//! Unix sockets, and listening on a port that was in use a moment ago.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use reqwest::ClientBuilder;
use socket2::{Domain, SockAddr, Socket, Type};
pub use tokio::net::UnixStream;

pub struct UnixListener {
    listener: tokio::net::UnixListener,
    /// The file to remove when the listener is dropped. An inherited socket's file belongs to systemd.
    own_file: Option<PathBuf>,
}

impl UnixListener {
    pub fn bind(path: &Path, mode: u32, backlog: i32) -> io::Result<Self> {
        remove_if_stale(path)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        // Before `listen`, so that nobody connects while the mode is still the umask's.
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        socket.listen(backlog)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            listener: tokio::net::UnixListener::from_std(socket.into())?,
            own_file: Some(path.into()),
        })
    }

    pub(in crate::platform) fn inherited(
        socket: std::os::unix::net::UnixListener,
    ) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self {
            listener: tokio::net::UnixListener::from_std(socket)?,
            own_file: None,
        })
    }

    /// Also returns the caller's user id.
    pub async fn accept(&self) -> io::Result<(UnixStream, u32)> {
        let (stream, _) = self.listener.accept().await?;
        let user = stream.peer_cred()?.uid();
        Ok((stream, user))
    }
}

impl Drop for UnixListener {
    fn drop(&mut self) {
        if let Some(path) = &self.own_file {
            let _ = fs::remove_file(path);
        }
    }
}

/// Only a socket that nobody answers on is stale.
fn remove_if_stale(path: &Path) -> io::Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !found.file_type().is_socket() {
        return Err(io::Error::other("a file that is no socket is in the way"));
    }
    match std::os::unix::net::UnixStream::connect(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        _ => Ok(()),
    }
}

pub fn allow_rebinding(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)
}

pub fn through_unix_socket(builder: ClientBuilder, path: &str) -> io::Result<ClientBuilder> {
    Ok(builder.unix_socket(path))
}
