//! TCP options that only Linux has. Elsewhere these functions do nothing.
#![cfg_attr(not(target_os = "linux"), expect(unused_variables))]

use std::time::Duration;

use reqwest::ClientBuilder;
use tokio::net::TcpStream;

/// With little unsent data in the kernel, each bit that a slow peer reads shows as progress.
pub fn limit_unsent_data(stream: &TcpStream) {
    // It fails only on a connection that is gone already.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(128 << 10);
}

/// Ends the connection when sent data stays unacknowledged for this long.
pub fn set_ack_timeout(stream: &TcpStream, timeout: Option<Duration>) {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_user_timeout(timeout);
}

pub fn with_ack_timeout(builder: ClientBuilder, timeout: Duration) -> ClientBuilder {
    #[cfg(target_os = "linux")]
    let builder = builder.tcp_user_timeout(timeout);
    builder
}
