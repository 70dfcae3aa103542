//! Lets handlers identify, drop and close the connections that the sandbox serves.

use dashmap::DashMap;
use tokio_util::sync::CancellationToken;

/// Identifies the connection that a request came on. The server adds it as a request extension.
#[derive(Clone, Copy)]
pub struct Connection {
    pub number: u64,
    pub scheme: &'static str,
}

/// Tells the server to drop the connection instead of sending the response that has this extension.
#[derive(Clone, Copy)]
pub struct DropConnection;

/// Maps the number of each connection that has carried a request to the signal that closes it.
#[derive(Default)]
pub struct Connections(DashMap<u64, CancellationToken>);

impl Connections {
    pub fn register(&self, connection: Connection, close: &CancellationToken) {
        self.0
            .entry(connection.number)
            .or_insert_with(|| close.clone());
    }

    pub fn forget(&self, connection: Connection) {
        self.0.remove(&connection.number);
    }

    pub fn close_all_except(&self, kept: Connection) {
        for entry in self.0.iter().filter(|entry| *entry.key() != kept.number) {
            entry.value().cancel();
        }
    }
}
