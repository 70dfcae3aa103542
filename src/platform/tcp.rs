//! Sets TCP options that only Linux has. On other systems, these functions do nothing.
#![cfg_attr(
    not(target_os = "linux"),
    expect(unused_variables, reason = "Only Linux has these options.")
)]

use std::time::Duration;

use reqwest::ClientBuilder;
use tokio::net::TcpStream;

/// Sets the limit that [`limit_unsent_data`] applies.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 128 << 10;

/// Limits how much unsent data the kernel buffers for the connection.
///
/// The proxy sees that a peer is reading only when a write completes. With a large buffer, a slow
/// peer would have to read a lot before that happens, and would seem to have stopped.
pub fn limit_unsent_data(stream: &TcpStream) {
    // Setting the option fails only on a connection that is already gone.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
}

/// Makes the kernel end the connection when sent data stays unacknowledged for `timeout`. `None`
/// restores the system's default.
pub fn set_ack_timeout(stream: &TcpStream, timeout: Option<Duration>) {
    // If the option cannot be set, the connection still works with the timeout that it had.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_user_timeout(timeout);
}

/// Applies the timeout of [`set_ack_timeout`] to each connection of a reqwest client.
pub fn with_ack_timeout(builder: ClientBuilder, timeout: Duration) -> ClientBuilder {
    #[cfg(target_os = "linux")]
    let builder = builder.tcp_user_timeout(timeout);
    builder
}
