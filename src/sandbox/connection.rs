//! What the application may know about, and do to, the connections that it is served on.

use dashmap::DashMap;
use tokio_util::sync::CancellationToken;

/// A request extension that names the connection.
#[derive(Clone, Copy)]
pub struct Connection {
    pub number: u64,
    pub scheme: &'static str,
}

/// A response extension: the server drops the connection and does not send the response.
#[derive(Clone, Copy)]
pub struct DropConnection;

/// The connections that have carried a request, each with the signal that closes it.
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
