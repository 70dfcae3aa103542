//! Lets handlers identify, drop and close the network connections that the sandbox serves.

use dashmap::DashMap;
use tokio_util::sync::CancellationToken;

/// Identifies the connection that a request came on. The server adds it as a request extension.
#[derive(Clone, Copy)]
pub struct Connection {
    /// Numbers the connections in the order in which they were accepted.
    pub number: u64,
    /// Is `https` if the connection uses TLS, and `http` otherwise.
    pub scheme: &'static str,
}

/// Marks a response that must not be sent, so that the sandbox can imitate a broken connection. The
/// server drops the connection when a response has this extension.
#[derive(Clone, Copy)]
pub struct DropConnection;

/// Holds a signal for each open connection, by the connection's number. Cancelling the signal
/// closes the connection. A connection is listed only once it has carried a request.
#[derive(Default)]
pub struct Connections(DashMap<u64, CancellationToken>);

impl Connections {
    /// Remembers the signal that closes `connection`. The server calls this method for every
    /// request, and only the first call for a connection has an effect.
    pub fn register(&self, connection: Connection, close: &CancellationToken) {
        self.0
            .entry(connection.number)
            .or_insert_with(|| close.clone());
    }

    pub fn forget(&self, connection: Connection) {
        self.0.remove(&connection.number);
    }

    /// Asks every listed connection except `kept` to close. A connection first finishes the replies
    /// that are under way.
    pub fn close_all_except(&self, kept: Connection) {
        for entry in self.0.iter().filter(|entry| *entry.key() != kept.number) {
            entry.value().cancel();
        }
    }
}
