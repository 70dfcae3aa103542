//! Connections from a command of this process. They exist only in memory, so no other user can make one.

use std::net::Ipv4Addr;
use std::sync::Arc;

use tokio::io::DuplexStream;

use super::connection;
use super::limit::Admission;
use super::shared::Shared;
use super::socket::Stream;
use crate::proxy::Peer;

const BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct InProcessConnector(pub(super) Arc<Shared>);

impl InProcessConnector {
    /// Returns the client's end of a new connection. The proxy takes its caller for one on loopback.
    pub fn connect(&self) -> DuplexStream {
        let (client_end, server_end) = tokio::io::duplex(BUFFER_BYTES);
        self.0.connections.spawn(connection::serve(
            self.0.clone(),
            Stream::InProcess(server_end),
            Peer::tcp(Ipv4Addr::LOCALHOST.into()),
            Admission::Exempt,
        ));
        client_end
    }
}
