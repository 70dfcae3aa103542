//! Finds out which user of this machine is at the other end of a loopback connection. The proxy can
//! tell only on Linux.

use tokio::net::TcpStream;

/// Says why a connection does not count as coming from the user who runs the proxy.
#[derive(Clone, Debug, thiserror::Error)]
#[cfg_attr(
    not(target_os = "linux"),
    expect(dead_code, reason = "Only Linux can tell who owns a connection.")
)]
pub enum NotOwnUser {
    #[error("this connection belongs to the user {0}")]
    OtherUser(u32),
    #[error("the system cannot tell whose connection this is ({0})")]
    Unknown(String),
}

/// Accepts a connection that this process's user or root has made. Root can read the proxy's
/// secrets anyway.
#[cfg(target_os = "linux")]
pub fn check_own_user(stream: &TcpStream) -> Result<(), NotOwnUser> {
    const ROOT: u32 = 0;
    let user = linux::owner_of(stream).map_err(|error| NotOwnUser::Unknown(error.to_string()))?;
    if user == ROOT || user == nix::unistd::geteuid().as_raw() {
        Ok(())
    } else {
        Err(NotOwnUser::OtherUser(user))
    }
}

/// Accepts every connection, since the proxy cannot tell whose it is on this system.
#[cfg(not(target_os = "linux"))]
pub fn check_own_user(_: &TcpStream) -> Result<(), NotOwnUser> {
    Ok(())
}

#[cfg(target_os = "linux")]
mod linux {
    use std::io;

    use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
    use netlink_packet_sock_diag::inet::{
        ExtensionFlags, InetRequest, InetResponseHeader, SocketId, StateFlags,
    };
    use netlink_packet_sock_diag::{AF_INET, AF_INET6, IPPROTO_TCP, SockDiagMessage};
    use netlink_sys::Socket;
    use netlink_sys::protocols::NETLINK_SOCK_DIAG;
    use tokio::net::TcpStream;

    /// Makes the kernel find a socket by its addresses alone. A *cookie* is the kernel's own id for
    /// a socket, which the proxy does not know.
    const ANY_COOKIE: [u8; 8] = [0xff; 8];

    /// Returns the id of the user who owns the peer's end of `stream`.
    pub fn owner_of(stream: &TcpStream) -> io::Result<u32> {
        let peer = stream.peer_addr()?;
        let listener = stream.local_addr()?;
        // The request describes the peer's socket, so the peer is the source.
        let socket = look_up(InetRequest {
            family: if peer.is_ipv4() { AF_INET } else { AF_INET6 },
            protocol: IPPROTO_TCP,
            extensions: ExtensionFlags::empty(),
            states: StateFlags::all(),
            socket_id: SocketId {
                source_address: peer.ip(),
                source_port: peer.port(),
                destination_address: listener.ip(),
                destination_port: listener.port(),
                interface_id: 0,
                cookie: ANY_COOKIE,
            },
        })?;
        // If the peer has closed its socket, the kernel still answers, but may name the wrong user.
        // While the socket is closing, it has no inode, and is reported as belonging to root.
        let is_closing = socket.inode == 0;
        // Once the socket is gone, the kernel reports whatever listens on the peer's port.
        let is_another_socket = socket.socket_id.destination_port != listener.port();
        if is_closing || is_another_socket {
            return Err(io::Error::other("the caller has closed it"));
        }
        Ok(socket.uid)
    }

    /// Asks the kernel about one socket, as `ss` does. The answer is ready at once, so the call
    /// does not block.
    fn look_up(request: InetRequest) -> io::Result<InetResponseHeader> {
        let mut message = NetlinkMessage::from(SockDiagMessage::InetRequest(request));
        message.header.flags = NLM_F_REQUEST;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);

        let kernel = Socket::new(NETLINK_SOCK_DIAG)?;
        let no_flags = 0;
        kernel.send(&bytes, no_flags)?;
        let (reply, _sender) = kernel.recv_from_full()?;
        let reply = NetlinkMessage::deserialize(&reply).map_err(io::Error::other)?;
        match reply.payload {
            NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(found)) => Ok(found.header),
            NetlinkPayload::Error(error) => Err(error.to_io()),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_caller_is_known_until_it_closes_its_socket() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut caller = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let (mut accepted, _) = listener.accept().await.unwrap();
        check_own_user(&accepted).unwrap();

        caller.shutdown().await.unwrap();
        assert_eq!(accepted.read(&mut [0]).await.unwrap(), 0);
        check_own_user(&accepted).unwrap();

        // A closed socket must be refused. Otherwise any user could pass for root, by sending a
        // request and closing at once.
        drop(caller);
        assert!(matches!(
            check_own_user(&accepted),
            Err(NotOwnUser::Unknown(_))
        ));
    }
}
