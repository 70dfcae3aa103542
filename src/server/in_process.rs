//! Connects a command of this process, such as `send`, to the proxy.
//!
//! These connections exist only in memory, so no other user of the machine can open one.

use std::net::Ipv4Addr;
use std::sync::Arc;

use tokio::io::DuplexStream;

use super::connection;
use super::limit::Admission;
use super::shared::Shared;
use super::socket::Stream;
use crate::proxy::Peer;

/// Limits the unread data in each direction of a connection.
const BUFFER_BYTES: usize = 256 << 10;

/// Opens in-memory connections to a running server.
#[derive(Clone)]
pub struct InProcessConnector(pub(super) Arc<Shared>);

impl InProcessConnector {
    /// Opens a connection and returns the client's end. The proxy treats the connection as if it
    /// came over loopback.
    pub fn connect(&self) -> DuplexStream {
        let (client_end, server_end) = tokio::io::duplex(BUFFER_BYTES);
        let Self(shared) = self;
        shared.connections.spawn(connection::serve(
            shared.clone(),
            Stream::InProcess(server_end),
            Peer::tcp(Ipv4Addr::LOCALHOST.into()),
            // The connection limit does not apply, because no file descriptor is used.
            Admission::Exempt,
        ));
        client_end
    }
}
